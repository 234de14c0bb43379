"""The samplers of `bdl.optim`, run on a `Target`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from bdl import _checks
from bdl._errors import ConvergenceWarning, DivergenceError
from bdl._inference import causes, positions
from bdl._inference.driver import Plan
from bdl._inference.targets import device_of
from bdl._seeds import seeded
from bdl._tensors import Tensors
from bdl.draws import Draws
from bdl.optim import SGHMC, Sampler
from bdl.target import FlatTarget, Target


class _OptimizerKernel:
    def __init__(
        self, flat: FlatTarget, plan: Plan, batch_size: int | None, make: Callable[[Any], Sampler]
    ) -> None:
        self._flat, self._steps = flat, 0
        self._draw_rows = functools.partial(flat.draw_rows, plan.chains, batch_size=batch_size)
        rows = self._draw_rows()
        self.density, self._x = positions.start(
            flat, plan.chains, *rows, gradient=True, allow_random=True, calls=plan.steps
        )
        # Views of one batch. A group for each chain keeps thermostats and metrics apart.
        self._params = [row.requires_grad_() for row in self._x.detach().unbind()]
        self.sampler = make([{"params": [(f"chain {k}", p)]} for k, p in enumerate(self._params)])
        # Off the CPU, a look for a divergence waits for the device, so only these steps look.
        self._looks = plan.warmup + plan.thin, plan.warmup + plan.thin * plan.num_draws
        # Each chain's last place with a density, and its last finite one. A wall lies between.
        self._inside = self._reached = self._x.clone()
        # Rounding is judged at each chain's best place, since a runaway's density is always coarse.
        self._best, self._highest = self._x.clone(), torch.full_like(self._x[:, 0], -torch.inf)
        self._diverged = False

    def step(self, warming_up: bool) -> tuple[Tensors, Tensors]:
        log_prob, gradient = self.density(self._x, *self._draw_rows())
        defined = log_prob.isfinite()[:, None]
        self._inside = self._x.where(defined, self._inside)
        self._reached = self._x.where(self._x.isfinite(), self._reached)
        self._best = self._x.where((log_prob > self._highest)[:, None], self._best)
        self._highest = self._highest.fmax(log_prob)
        # Nothing is ever rejected, so a point with no density must stop the run.
        gradient = torch.where(defined, gradient, torch.nan)
        for param, row in zip(self._params, gradient / -self._flat.num_data, strict=True):
            param.grad = row
        self._steps += 1
        try:
            self.sampler.step()
            if self._steps in self._looks:
                self.sampler.check_finite()
        except DivergenceError as error:
            self._diverged = True
            if bugs := self.density.failures.sentences(only_bugs=True):
                raise DivergenceError(f"a chain could not go on, since {bugs[0]}.") from None
            if wall := causes.find_wall(self._flat, self.density, self._inside, self._reached):
                raise DivergenceError(f"a chain left the posterior, since {wall}.") from None
            if coarse := causes.coarseness(self.density, self._best[self._highest.argmax()]):
                raise DivergenceError(
                    f"{error} Rounding may be to blame too. At the best point that the chains "
                    f"reached, {coarse}."
                ) from None
            raise
        return {"position": self._x.clone()}, {}

    def before_runaway(self, position: Tensor) -> Tensor:
        """The draws [chain, draw, d] up to the last one before a diverging chain ran away."""
        finite = position.isfinite().all(2).all(0)
        if not self._diverged and finite.all():
            return position
        early = position[:, : (int(finite.sum()) + 1) // 2].flatten(0, 1)
        low, high = early.amin(0), early.amax(0)
        usual = ((position - (low + high) / 2).abs() <= high - low).all(2).all(0)
        return position[:, : int(usual.nonzero()[-1]) + 1]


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
    """Stochastic-gradient MCMC: run a sampler of `bdl.optim` on a target, with minibatches.

    No step is rejected, so the draws have a bias, which shrinks with `lr`. It returns `Draws`, with
    a `ConvergenceWarning` if they cannot be trusted. A chain that reaches NaN or infinity stops the
    run with a `DivergenceError`.

    Args:
        target: The model. For minibatches, make it with `Target.from_data`, or from a Pyro model
            with a subsampled plate.
        num_draws: The number of draws to keep from each chain.
        warmup: The number of steps before them, which are not kept.
        chains: The number of chains.
        seed: Fixes the run, and leaves torch's global generator untouched.
        lr: The learning rate. The loss is minus the log density divided by `target.num_data`, so
            `lr` means what it does in a training loop. With `"auto"`, warm-up chooses it for each
            chain.
        sampler: The class of the sampler, such as `bdl.optim.SGLD`.
        batch_size: The rows in a minibatch, which each chain draws for itself, with replacement.
            The default is all the data, or a Pyro plate's own `subsample_size`.
        thin: The number of steps from one kept draw to the next.
        progress: Whether to show a progress bar on a terminal.
        **options: Further arguments of the sampler, such as `momentum`.

    Example:
        ```python
        import torch
        from torch.distributions import Normal
        import bdl

        target = bdl.Target.from_data(
            log_prior=lambda v: Normal(0, 5).log_prob(v["mu"]),
            log_likelihood=lambda v, y: Normal(v["mu"], 1).log_prob(y),
            data=(2 + torch.randn(200),),
            init={"mu": 0.0},
        )
        # This run is short enough to get a warning. Leave out the sizes for a real one.
        draws = bdl.mcmc.sgmcmc(target, num_draws=200, warmup=100, lr=0.01, batch_size=100, seed=0)
        print(draws.summary())
        ```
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
        return positions.run(
            kernel, plan, flat, kernel.density, trim=kernel.before_runaway, probe=False
        )
