"""Step-size schedules for samplers. Call `step()` after every step of the sampler."""

import math
import warnings
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from bdl import _checks
from bdl._optimizers import unwrap_optimizer

_FEWEST_LEVELS = 10  # of the step size, for a cycle to resemble a cosine


class _Schedule(LRScheduler):
    def _position(self) -> int:
        # A sampler's own count stays right when a GradScaler skips steps.
        return getattr(unwrap_optimizer(self.optimizer), "num_steps", self.last_epoch)

    def _factor(self) -> float:
        raise NotImplementedError

    def get_lr(self) -> list[Any]:
        return [lr * self._factor() for lr in self.base_lrs]


class PolynomialDecayLR(_Schedule):
    """The decay a·(b + t)^-γ of Welling and Teh (2011), starting from the sampler's own `lr`.

    Step t, counted from 0, uses lr·(1 + t / delay)^-gamma. The bias vanishes in the long run for
    `gamma` in (0.5, 1].
    """

    def __init__(self, optimizer: Optimizer, *, gamma: float = 0.55, delay: float = 1000) -> None:
        self.gamma = _checks.non_negative("gamma", gamma)
        self.delay = _checks.positive("delay", delay)
        super().__init__(optimizer)

    def _factor(self) -> float:
        return (1 + self._position() / self.delay) ** -self.gamma


class CyclicalLR(_Schedule):
    """Cyclical SG-MCMC (Zhang et al. 2020).

    In each cycle of `cycle_steps` steps the step size falls along a cosine from `lr` towards zero.
    The first `explore` fraction of a cycle runs at temperature 0, and `Ensemble.follow` takes no
    samples there. The rest runs at the sampler's temperature.
    """

    def __init__(self, optimizer: Optimizer, cycle_steps: int, *, explore: float = 0.8) -> None:
        self.cycle_steps = _checks.integer("cycle_steps", cycle_steps, 1)
        self.explore_steps = int(_checks.fraction("explore", explore) * self.cycle_steps + 1e-9)
        self._previous: int | None = None
        super().__init__(optimizer)

    def _factor(self) -> float:
        return (1 + math.cos(math.pi * (self._position() / self.cycle_steps % 1))) / 2

    def _warn_if_seldom_stepped(self) -> None:
        gap = 0 if self._previous is None else self._position() - self._previous
        # The constructor's call does not count: a checkpoint may be loaded after it.
        self._previous = self._position() if self.last_epoch else None
        if gap > max(1, self.cycle_steps / _FEWEST_LEVELS):
            warnings.warn(
                f"CyclicalLR was stepped once in {gap} sampler steps, too seldom for a cycle of "
                f"{self.cycle_steps}: step it after every sampler step (in Lightning, give it "
                '"interval": "step")',
                stacklevel=3,
            )

    def step(self, epoch: int | None = None) -> None:
        super().step(epoch)
        self._warn_if_seldom_stepped()
        exploring = self._position() % self.cycle_steps < self.explore_steps
        for group in self.optimizer.param_groups:
            if group.get("exploring", exploring) != exploring:
                if exploring:
                    group["sampling_temperature"], group["temperature"] = group["temperature"], 0.0
                else:
                    group["temperature"] = group["sampling_temperature"]
                group["exploring"] = exploring
