"""Runs a sampler that the user has written."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from bdl._inference import positions
from bdl._inference.batched import BatchedDensity
from bdl._inference.driver import Plan
from bdl._inference.targets import device_of
from bdl._seeds import seeded
from bdl._tensors import Tensors
from bdl.draws import Draws
from bdl.target import Target

CustomSampler = Callable[[Callable[[Tensor], Any], Tensor, int], Iterator[Any]]


class _Steps:
    def __init__(
        self, sampler: CustomSampler, density: BatchedDensity, start: Tensor, warmup: int
    ) -> None:
        self._density, self._shape = density, start.shape
        self._steps = sampler(self._evaluate, start, warmup)
        if not isinstance(self._steps, Iterator):
            raise TypeError("sampler must be a generator: yield the points after each step")

    def _check_shape(self, points: object, role: str) -> None:
        if not isinstance(points, Tensor) or points.shape != self._shape:
            found = list(points.shape) if isinstance(points, Tensor) else type(points).__name__
            raise ValueError(f"{role} one point for each chain, {list(self._shape)}, got {found}")

    def _evaluate(self, points: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        self._check_shape(points, "density takes")  # a recording would misread another shape
        log_prob, *gradient = self._density(points.contiguous())
        results = torch.column_stack([log_prob, *gradient])
        usable = results.isfinite().all(1)
        log_prob = log_prob.where(usable, -torch.inf)
        return (log_prob, gradient[0].where(usable[:, None], 0)) if gradient else log_prob

    def step(self, warming_up: bool) -> tuple[Tensors, Tensors]:
        if (result := next(self._steps, None)) is None:
            raise ValueError("sampler must yield its points at every step, and go on without end")
        points, stats = result if isinstance(result, tuple) else (result, {})
        self._check_shape(points, "sampler must yield")
        if not isinstance(stats, Mapping) or any(
            not isinstance(stat, Tensor) or stat.shape[:1] != self._shape[:1]
            for stat in stats.values()
        ):
            raise ValueError(
                "a sampler's stats must be a dict of tensors with a row for each chain"
            )
        # Copies, since the sampler may go on to change its tensors in place.
        kept = {name: stat.detach().clone() for name, stat in stats.items()}
        return {"position": points.detach().clone()}, kept


def custom(
    target: Target,
    sampler: CustomSampler,
    num_draws: int = 1000,
    warmup: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    *,
    thin: int = 1,
    gradient: bool = True,
    progress: bool = True,
) -> Draws:
    """Run a sampler that you have written, in the target's unconstrained space.

    Your sampler gets a function `density(points)`, which takes one point for each chain. It returns
    the log densities `[chain]` and their gradients `[chain, d]`. Where either is not finite, they
    are minus infinity and zero.

    The result is `Draws` of the model's variables, with a `ConvergenceWarning` if they cannot be
    trusted.

    Args:
        target: The model.
        sampler: A generator function `sampler(density, points, warmup)`. It starts from `points`,
            which have the shape `[chain, d]`, and yields the new points after each step, without
            end. It may also yield a pair of the points and a dict of stats, each `[chain, ...]`.
        num_draws: The number of draws to keep from each chain.
        warmup: The number of steps before them, which are not kept.
        chains: The number of chains.
        seed: Fixes the run, including what the sampler draws from torch's global generator.
        thin: The number of steps from one kept draw to the next.
        gradient: If false, `density` returns only the log densities.
        progress: Whether to show a progress bar on a terminal.

    Example:
        ```python
        import torch
        import bdl

        def random_walk(density, x, warmup):
            while True:
                new = x + 2 * torch.randn_like(x)
                accepted = torch.rand(len(x)).log() < density(new) - density(x)
                x = torch.where(accepted[:, None], new, x)
                yield x

        target = bdl.Target(lambda v: -((v["mu"] - 3) ** 2) / 2, {"mu": 0.0})
        draws = bdl.mcmc.custom(target, random_walk, warmup=100, gradient=False, seed=0)
        print(draws.summary())
        ```
    """
    plan = Plan(num_draws, warmup, chains, thin, progress)
    with seeded(seed, device_of(target)):
        flat = target.flat()
        density, start = positions.start(flat, plan.chains, gradient=gradient, calls=plan.steps)
        return positions.run(_Steps(sampler, density, start, plan.warmup), plan, flat, density)
