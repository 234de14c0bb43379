"""The time of each sampler's `step()`, beside that of `torch.optim.SGD(fused=True)`."""

import statistics
import time
from collections.abc import Callable

import torch
from torch.optim import SGD, Optimizer

from bdl._seeds import make_generator
from bdl.cli._check import _device
from bdl.cli._check._results import Benchmark, Skipped, Timing
from bdl.cli._check._setup import Setup

Shapes = list[tuple[int, ...]]

_LR, _WEIGHT_DECAY, _NUM_DATA = 1e-3, 1e-4, 60_000
_SAMPLERS: dict[str, dict[str, float]] = {
    "SGLD": {},
    "SGHMC": {"momentum": 0.9},
    "SGNHT": {"momentum": 0.9},
    "SGRLD": {"adapt_steps": 1},
    "SGRHMC": {"momentum": 0.9, "adapt_steps": 1},
}
# A sampler examines its first gradients for clipping. After the warm-up that slows fewer than half
# of its steps, so a median leaves it out.
_WARM_UP, _TURNS, _CALLS = 40, 5, 4

_WIDTH = 2048
_MOST_LAYERS = {"cuda": 16, "mps": 4, "cpu": 2}  # more would take too long
# The weights, their gradients and the optimizers' buffers take 32 bytes. The rest is left free.
_BYTES_PER_WEIGHT = 128


def _large_model(device: torch.device) -> Shapes:
    fitting = _device.free_bytes(device) / (_BYTES_PER_WEIGHT * _WIDTH**2)
    if not (layers := int(min(fitting, _MOST_LAYERS[device.type]))):
        raise Skipped("too little memory is free")
    return [(_WIDTH, _WIDTH), (_WIDTH,)] * layers


MODELS: dict[str, Callable[[torch.device], Shapes]] = {
    "784-400-400-10 MLP": lambda _: [(400, 784), (400,), (400, 400), (400,), (10, 400), (10,)],
    "200 small tensors": lambda _: [(16, 16), (16,)] * 100,
    "large model": _large_model,
}


def _seconds(optimizer: Optimizer, device: torch.device) -> float:
    _device.synchronize(device)
    start = time.perf_counter()
    optimizer.step()
    _device.synchronize(device)
    return time.perf_counter() - start


def _medians(optimizers: list[Optimizer], device: torch.device) -> dict[Optimizer, float]:
    """Timed in turns, so that a drift in the machine's speed affects them all alike."""
    for optimizer in optimizers:
        for _ in range(_WARM_UP):
            optimizer.step()
    times: dict[Optimizer, list[float]] = {optimizer: [] for optimizer in optimizers}
    for _ in range(_TURNS):
        for optimizer in optimizers:
            optimizer.step()  # brings its own buffers back into the cache
            times[optimizer] += [_seconds(optimizer, device) for _ in range(_CALLS)]
    return {optimizer: statistics.median(values) for optimizer, values in times.items()}


def measure(setup: Setup, model: str) -> Benchmark:
    shapes = MODELS[model](setup.device)
    generator = make_generator(setup.seed, model, device=setup.device)
    # All the optimizers move the same weights, which leaves room for a larger model.
    weights = [torch.randn(shape, generator=generator, device=setup.device) for shape in shapes]
    for weight in weights:
        weight.grad = torch.empty_like(weight).normal_(std=1e-3, generator=generator)
        weight.requires_grad_()
    shared = {"lr": _LR, "weight_decay": _WEIGHT_DECAY}
    samplers = {
        kind: setup.sampler(kind, weights, model, num_data=_NUM_DATA, **shared, **options)
        for kind, options in _SAMPLERS.items()
    }
    plain, with_momentum = (
        SGD(weights, _LR, momentum, weight_decay=_WEIGHT_DECAY, fused=True) for momentum in (0, 0.9)
    )
    seconds = _medians([plain, with_momentum, *samplers.values()], setup.device)
    timings = []
    for kind, sampler in samplers.items():
        backends = sorted(set(sampler.backends().values()))
        sgd = with_momentum if "momentum" in _SAMPLERS[kind] else plain
        timings.append(Timing(kind, backends, seconds[sampler], seconds[sgd]))
    return Benchmark(model, sum(weight.numel() for weight in weights), timings)
