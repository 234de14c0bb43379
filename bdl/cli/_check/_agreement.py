"""Pairs of chains that must agree weight by weight. These checks have no Monte Carlo error."""

import dataclasses
import io

import torch
from torch import Tensor

from bdl.cli._check import _cases
from bdl.cli._check._cases import Case
from bdl.cli._check._chain import Chain
from bdl.cli._check._results import Measurement, Skipped
from bdl.cli._check._setup import Setup, flat

_STEPS = 4
_NOISE_ROUNDING = 1e-4  # the kernels may approximate a logarithm or a sine differently


def _difference(found: Tensor, expected: Tensor, tolerance: float) -> list[Measurement]:
    """The largest difference, relative to the largest weight."""
    largest = (found - expected).abs().max() / expected.abs().max()
    return [Measurement("", largest.item(), 0.0, tolerance)]


def with_sgd(setup: Setup, case: Case) -> list[Measurement]:
    """At temperature 0, against `torch.optim.SGD` in float64 on the same gradients."""
    chain = Chain(setup, case, temperature=0.0)
    expected = chain.start.clone()
    momentum = case.options.get("momentum", 0.0)
    sgd = torch.optim.SGD([expected], float(case.lr), momentum, weight_decay=_cases.WEIGHT_DECAY)
    for _ in range(_STEPS):
        found = chain.advance(1)
        expected.grad = flat([weight.grad for weight in chain.weights if weight.grad is not None])
        sgd.step()
    # Half-precision weights are computed in float32, so many steps add only one rounding.
    arithmetic = 50 * torch.finfo(torch.promote_types(case.dtype, torch.float32)).eps
    return _difference(found, expected, arithmetic + torch.finfo(case.dtype).eps / 2)


def after_resuming(setup: Setup, case: Case) -> list[Measurement]:
    unbroken, resumed = Chain(setup, case), Chain(setup, case)
    unbroken.advance(_STEPS // 2)
    file = io.BytesIO()
    torch.save(unbroken.sampler.state_dict(), file)
    file.seek(0)
    resumed.sampler.load_state_dict(torch.load(file, map_location="cpu", weights_only=True))
    for weight, saved in zip(resumed.weights, unbroken.weights, strict=True):
        weight.detach().copy_(saved.detach())
    differing = unbroken.advance(_STEPS // 2) != resumed.advance(_STEPS // 2)
    return [Measurement("", differing.sum().item(), 0.0, 0.0)]


def with_cpu_kernel(setup: Setup, case: Case) -> list[Measurement]:
    """Triton's kernel draws the same noise as the CPU's, so one seed gives one chain."""
    found = Chain(setup, case).advance(_STEPS)
    if setup.backends != {"triton"}:
        raise Skipped("Triton did not take its steps")
    on_cpu = dataclasses.replace(setup, device=torch.device("cpu"), fused=True, backends=set())
    expected = Chain(on_cpu, case).advance(_STEPS)
    if on_cpu.backends != {"numba"}:
        raise Skipped("numba is turned off, so there is no CPU kernel to compare with")
    return _difference(found, expected, _NOISE_ROUNDING + 2 * torch.finfo(case.dtype).eps)
