"""Speed and memory of the samplers against SGD and other libraries. Needs the `bench` extra.

python -m experiments.benchmarks.samplers
"""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
import torch_sgld
from torch import Tensor, nn
from torch.optim import Optimizer

import bdl
from experiments._timing import median_seconds, print_machine

NUM_DATA, LR, DECAY = 60_000, 1e-3, 1e-4
OURS = {"num_data": NUM_DATA, "weight_decay": DECAY}
THEIRS = {"temperature": 1 / NUM_DATA, "weight_decay": DECAY}
LIMIT = "fused SGD, momentum"  # the fastest step that torch has

OPTIMIZERS: dict[str, Callable[[Any], Optimizer]] = {
    "fused SGD": lambda p: torch.optim.SGD(p, LR, weight_decay=DECAY, fused=True),
    LIMIT: lambda p: torch.optim.SGD(p, LR, 0.9, weight_decay=DECAY, fused=True),
    "SGD with momentum": lambda p: torch.optim.SGD(p, LR, 0.9, weight_decay=DECAY),
    "torch-sgld SGLD": lambda p: torch_sgld.SGLD(p, LR, **THEIRS),
    "torch-sgld SGHMC": lambda p: torch_sgld.SGLD(p, LR, momentum=0.1, **THEIRS),
    "SGLD": lambda p: bdl.optim.SGLD(p, LR, **OURS),
    "SGHMC": lambda p: bdl.optim.SGHMC(p, LR, **OURS),
    "SGNHT": lambda p: bdl.optim.SGNHT(p, LR, **OURS),
    "SGRLD": lambda p: bdl.optim.SGRLD(p, LR, adapt_steps=1, **OURS),
    "SGRHMC": lambda p: bdl.optim.SGRHMC(p, LR, adapt_steps=1, **OURS),
}


def bench_step(title: str, shapes: list[tuple[int, ...]], rounds: int, calls: int) -> None:
    optimizers = {}
    for name, make in OPTIMIZERS.items():
        params = [torch.randn(shape).requires_grad_() for shape in shapes]
        for param in params:
            param.grad = torch.randn_like(param) * 1e-3
        optimizers[name] = make(params)
    weights = sum(param.numel() for param in params)
    seconds = median_seconds({name: opt.step for name, opt in optimizers.items()}, rounds, calls)
    print(f"\nstep(), {title} ({weights:,} weights)")
    print(f"{'':20}{'µs':>9}{'over fused SGD':>16}{'speed-up on torch-sgld':>24}{'buffers':>9}")
    for name, optimizer in optimizers.items():
        has_momentum = not name.endswith(("LD", "SGD"))
        peer = "torch-sgld SGHMC" if has_momentum else "torch-sgld SGLD"
        cost = seconds[name] / seconds[LIMIT if has_momentum else "fused SGD"]
        values = (value for state in optimizer.state.values() for value in state.values())
        buffers = sum(value.numel() for value in values if isinstance(value, Tensor)) / weights
        ratio = seconds[peer] / seconds[name]
        print(f"{name:20}{seconds[name] * 1e6:9.0f}{cost:15.1f}x{ratio:23.1f}x{buffers:9.2f}")


def torch_step(model: nn.Module, make: Callable[[Any], Optimizer], x: Tensor, y: Tensor) -> Any:
    model = copy.deepcopy(model)
    optimizer = make(model.parameters())

    def step() -> None:
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        optimizer.step()

    return step


def posteriors_step(model: nn.Module, x: Tensor, y: Tensor) -> Any:
    with warnings.catch_warnings(action="ignore"):
        import posteriors

    # The peers get no prior term, which only flatters them.
    def log_posterior(params: dict[str, Tensor], batch: Any) -> tuple[Tensor, Tensor]:
        logits = torch.func.functional_call(model, params, batch[0])
        return -F.cross_entropy(logits, batch[1]), torch.empty(0)

    transform = posteriors.sgmcmc.sghmc.build(
        log_posterior, LR**0.5, alpha=0.1 / LR**0.5, temperature=1 / NUM_DATA, momenta=0.0
    )
    state = transform.init({name: p.detach().clone() for name, p in model.named_parameters()})
    return lambda: transform.update(state, (x, y), inplace=True)


def blackjax_step(model: nn.Module, x: Tensor, y: Tensor) -> Any:
    import jax
    import jax.numpy as jnp
    from blackjax.sgmcmc.diffusions import sghmc

    def log_density(params: list[Any], inputs: Any, labels: Any) -> Any:
        for weight, bias in zip(params[:-2:2], params[1:-2:2], strict=True):
            inputs = jax.nn.relu(inputs @ weight + bias)
        log_probs = jax.nn.log_softmax(inputs @ params[-2] + params[-1])
        return jnp.take_along_axis(log_probs, labels[:, None], 1).mean()

    # The bare integrator: blackjax.sghmc would also redraw the momentum at every call.
    integrate = sghmc(alpha=0.1 / LR**0.5)

    def advance(state: Any, inputs: Any, labels: Any) -> Any:
        key, position, momentum = state
        key, now = jax.random.split(key)
        grads = jax.grad(log_density)(position, inputs, labels)
        return key, *integrate(now, position, momentum, grads, LR**0.5, 1 / NUM_DATA)

    compiled = jax.jit(advance, donate_argnums=0)
    position = [jnp.array(param.detach().t().numpy()) for param in model.parameters()]
    state = jax.random.key(0), position, [jnp.zeros_like(part) for part in position]
    batch = jnp.array(x.numpy()), jnp.array(y.numpy())

    def step() -> None:
        nonlocal state
        state = jax.block_until_ready(compiled(state, *batch))

    return step


def bench_training_step() -> None:
    model, x, y = bdl.models.mlp(), torch.rand(100, 784), torch.randint(10, (100,))
    names = [name for name in OPTIMIZERS if name not in ("fused SGD", "torch-sgld SGLD")]
    jobs = {name: torch_step(model, OPTIMIZERS[name], x, y) for name in names}
    jobs["posteriors SGHMC"] = posteriors_step(model, x, y)
    jobs["BlackJAX SGHMC"] = blackjax_step(model, x, y)
    seconds = median_seconds(jobs, rounds=20, calls=15)
    print("\nWhole training step, 784-400-400-10 MLP, batch 100")
    print(f"{'':20}{'µs':>9}{'over fused SGD':>20}{'over default SGD':>20}")
    for name, value in seconds.items():
        costs = (f"{value / seconds[sgd]:19.2f}x" for sgd in (LIMIT, "SGD with momentum"))
        print(f"{name:20}{value * 1e6:9.0f}{''.join(costs)}")


def main() -> None:
    torch.manual_seed(0)
    print_machine()
    mlp_shapes = [tuple(param.shape) for param in bdl.models.mlp().parameters()]
    bench_step("784-400-400-10 MLP", mlp_shapes, rounds=20, calls=20)
    bench_step("200 small tensors", [(16, 16), (16,)] * 100, rounds=10, calls=20)
    bench_training_step()
    bench_step("a large model", [(2500, 2500), (2500,)] * 4, rounds=3, calls=3)


if __name__ == "__main__":
    main()
