"""The samplers of `bdl.optim`, run on a `Target`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import torch

from bdl import _checks
from bdl._errors import ConvergenceWarning
from bdl._inference import driver, positions
from bdl._inference.driver import Plan, Tensors
from bdl._inference.targets import device_of
from bdl._seeds import seeded
from bdl.draws import Draws
from bdl.optim import SGHMC, Sampler
from bdl.target import FlatTarget, Target


class _OptimizerKernel:
    def __init__(
        self, flat: FlatTarget, plan: Plan, batch_size: int | None, make: Callable[[Any], Sampler]
    ) -> None:
        self._num_data = flat.num_data
        self._draw_rows = functools.partial(flat.draw_rows, plan.chains, batch_size=batch_size)
        rows = self._draw_rows()
        self._density, self._x = positions.start(flat, plan.chains, *rows, gradient=True, allow_random=True)
        # Views of one batch. A group for each chain keeps thermostats and metrics apart.
        self._params = [row.requires_grad_() for row in self._x.detach().unbind()]
        self.sampler = make([{"params": [(f"chain {k}", p)]} for k, p in enumerate(self._params)])

    def step(self, warming_up: bool) -> tuple[Tensors, Tensors]:
        log_prob, gradient = self._density(self._x, *self._draw_rows())
        # Nothing is ever rejected, so a point with no density must stop the run.
        gradient = torch.where(log_prob.isfinite()[:, None], gradient, torch.nan)
        for param, row in zip(self._params, gradient / -self._num_data, strict=True):
            param.grad = row
        self.sampler.step()
        return {"position": self._x.clone()}, {}


def sgmcmc(
    target: Target,
    num_draws: int = 1000,
    warmup: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    *,
    lr: float | Literal["auto"],
    sampler: Callable[..., Sampler] = SGHMC,
    batch_size: int | None = None,
    thin: int = 1,
    progress: bool = True,
    **options: Any,
) -> Draws:
    """Run a `bdl.optim` sampler in the target's unconstrained space; `options` go to the sampler.

    The loss is minus the log density over `target.num_data`, so `lr` means what it does in a
    training loop. Each chain draws its own minibatches, with replacement. `batch_size` defaults to
    all the data, or to a Pyro plate's own `subsample_size`. No step is rejected, so the draws have
    a bias that shrinks with `lr`. With `lr="auto"`, the warm-up sets each chain's step.
    """
    plan = Plan(num_draws, warmup, chains, thin, progress)
    batch_size = _checks.optional_count("batch_size", batch_size)
    if taken := options.keys() & {"num_data", "prior_std", "prior_mean", "weight_decay"}:
        raise ValueError(f"leave out {min(taken)}: the target holds the data and the prior")
    with seeded(seed, device_of(target)) as seed:

        def make(groups: Any) -> Sampler:
            return sampler(groups, lr=lr, num_data=target.num_data, seed=seed, **options)

        flat = target.flat()
        kernel = _OptimizerKernel(flat, plan, batch_size, make)
        if (tuned := kernel.sampler.tune_during(plan.warmup)) > plan.warmup:
            raise ValueError(
                f'lr="auto" would set its steps until step {tuned}, but warmup is {plan.warmup}: '
                "give a warmup of at least 200, and of at least any tune_steps and adapt_steps"
            )
        if plan.warmup + plan.thin < (adapting := kernel.sampler.adapts_until):
            message = f"the metric adapts until step {adapting}: raise warmup or lower adapt_steps"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

        def convert(states: Tensors) -> Tensors:
            kernel.sampler.check_finite()
            return positions.constrain(flat)(states)

        return driver.checked(driver.run(kernel, plan, convert))
