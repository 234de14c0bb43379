"""Step-size schedules for samplers. Call `step()` after every step of the sampler."""

import copy
import math
import warnings
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from bdl import _checks
from bdl._optimizers import unwrap_optimizer
from bdl.optim._chaining import Peers
from bdl.optim._scheduling import ScheduleRecord, set_exploring
from bdl.optim.sampler import Sampler

_FEWEST_LEVELS = 10  # of the step size, for a cycle to resemble a cosine


def _starting_at(step: int, factor: float | None = 1.0) -> dict[str, Any]:
    """A schedule's progress. A group's lr is base_lr · scale · factor.

    `factor` is the schedule's own, if it is known. `scales` holds, by group, what other schedulers
    have contributed.
    """
    return {"start": step, "factor": factor, "scales": {}}


class _Schedule(LRScheduler):
    start_step: int | None = None
    _in_sequence = False

    def __init__(self, optimizer: Optimizer, start_step: int | None) -> None:
        self.optimizer, self._peers = optimizer, Peers(_Schedule)
        record, sampler = self._record(), self._sampler()
        if start_step is not None:
            self.start_step = _checks.integer("start_step", start_step, 0)
            self._progress = _starting_at(self.start_step)
            if record.progress.get(self._key(), self._progress)["start"] != self.start_step:
                self._publish()
        elif sampler is None or record.unrecorded_at == sampler.num_steps:
            self._progress = _starting_at(0)
        else:
            self._progress = _starting_at(sampler.num_steps)
        super().__init__(optimizer)

    def _key(self) -> str:
        """Equal for two schedules of which one may continue the other."""
        return type(self).__name__

    def _factor(self) -> float:
        raise NotImplementedError

    def _sampler(self) -> Sampler | None:
        inner = unwrap_optimizer(self.optimizer)
        return inner if isinstance(inner, Sampler) else None

    def _record(self) -> ScheduleRecord:
        sampler = self._sampler()
        return ScheduleRecord() if sampler is None else sampler._schedules

    def _publish(self) -> None:
        self._record().progress[self._key()] = self._progress

    def _clock(self) -> int:
        # A sampler's own count stays right when a GradScaler skips steps.
        return getattr(unwrap_optimizer(self.optimizer), "num_steps", self.last_epoch)

    def _position(self) -> int:
        return max(0, self._clock() - self._progress["start"])

    @property
    def last_epoch(self) -> int:
        return self.__dict__["last_epoch"]

    @last_epoch.setter
    def last_epoch(self, value: int) -> None:
        # Undoing the constructor's step is the only sign that a SequentialLR has taken this in.
        if value < 0 and "last_epoch" in self.__dict__:
            self._stand_by()
        self.__dict__["last_epoch"] = max(value, -1)

    def _stand_by(self) -> None:
        self._in_sequence = True
        self._progress.update(_starting_at(self._progress["start"]))

    def _take_over(self) -> None:
        self.last_epoch = 0
        start = self._clock() if self.start_step is None else self.start_step
        self._progress = _starting_at(start, factor=None)
        self._publish()

    def _absorb_other_schedulers(self) -> None:
        factor, scales = self._progress["factor"], self._progress["scales"]
        pairs = zip(self.optimizer.param_groups, self.base_lrs, strict=True)
        for number, (group, base_lr) in enumerate(pairs):
            lr, base = float(group["lr"]), float(base_lr)
            if not (factor and base) or lr == base * scales.get(number, 1.0) * factor:
                continue
            writer = self._peers.writer(self, number, lr)
            # What an earlier schedule left behind is no part of a new one.
            if writer is not None and (self.last_epoch >= 0 or writer.last_epoch == 0):
                scales[number] = lr / base / (1.0 if self._peers.overwrote(writer) else factor)

    def _update_lr(self, epoch: int | None = None) -> None:
        # The sampler's record comes first, because a checkpoint may have been loaded into it.
        self._progress = self._record().progress.setdefault(self._key(), self._progress)
        if epoch == 0 and self._in_sequence:
            self._take_over()
        if self.last_epoch >= 0 or not self._position():
            self._absorb_other_schedulers()
        super()._update_lr(epoch)
        self._progress["factor"] = self._factor()

    def get_lr(self) -> list[Any]:
        scales, factor = self._progress["scales"], self._factor()
        return [lr * scales.get(number, 1.0) * factor for number, lr in enumerate(self.base_lrs)]

    def state_dict(self) -> dict[str, Any]:
        state = super().state_dict() | {"_progress": copy.deepcopy(self._progress)}
        del state["_peers"]
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.__setstate__(state_dict)
        self._progress = copy.deepcopy(self._progress)
        if (
            self.last_epoch >= 0 and not self._in_sequence
        ):  # in a sequence, another may be in charge
            self._publish()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A state without progress comes from a schedule that began at step 0.
        self.__dict__ |= {"_progress": _starting_at(0, None), "_peers": Peers(_Schedule)} | state


class PolynomialDecayLR(_Schedule):
    """A step size that decays as in Welling and Teh (2011), from the sampler's own `lr`.

    Step t, counted from the schedule's start, uses lr·(1 + t / delay)^-gamma. Call `step()` after
    every step of the sampler. An earlier schedule is continued as in `CyclicalLR`.

    Args:
        optimizer: The sampler.
        gamma: The exponent. If it is above 0.5 and at most 1, the bias that a finite step causes
            vanishes in the long run.
        delay: The number of steps after which the step size has fallen by a factor of 2^gamma.
        start_step: The value of `sampler.num_steps` at which the schedule begins. By default it
            begins when it is built, or when a `SequentialLR` turns to it.

    Example:
        ```python
        import torch
        import bdl

        model = torch.nn.Linear(3, 1)
        sampler = bdl.optim.SGLD(model.parameters(), lr=0.1, num_data=100)
        schedule = bdl.optim.PolynomialDecayLR(sampler, gamma=1.0, delay=10)
        for step in range(10):
            sampler.zero_grad()
            model(torch.randn(5, 3)).square().mean().backward()
            sampler.step()
            schedule.step()
        assert schedule.get_last_lr() == [0.05]
        ```
    """

    def __init__(
        self,
        optimizer: Optimizer,
        *,
        gamma: float = 0.55,
        delay: float = 1000,
        start_step: int | None = None,
    ) -> None:
        self.gamma = _checks.non_negative("gamma", gamma)
        self.delay = _checks.positive("delay", delay)
        super().__init__(optimizer, start_step)

    def _key(self) -> str:
        return f"polynomial {self.gamma} {self.delay}"

    def _factor(self) -> float:
        return (1 + self._position() / self.delay) ** -self.gamma


class CyclicalLR(_Schedule):
    """A step size that falls and restarts in cycles, to visit several modes (Zhang et al. 2020).

    In each cycle the step size falls along a cosine from `lr` towards zero. The first part of a
    cycle explores: it runs at temperature 0, and `Ensemble.follow` takes no samples there. The rest
    runs at the sampler's temperature. That temperature also comes back when the schedule is no
    longer stepped. Call `step()` after every step of the sampler.

    If the sampler, or the state loaded into it, already followed a schedule with the same
    arguments, the new schedule continues from there.

    Args:
        optimizer: The sampler.
        cycle_steps: The length of a cycle, in steps of the sampler.
        explore: The fraction of each cycle that explores. With 0, the noise is always on.
        start_step: The value of `sampler.num_steps` at which the schedule begins. By default it
            begins when it is built, or when a `SequentialLR` turns to it.

    Example:
        ```python
        import torch
        import bdl

        x = torch.randn(200, 1)
        y = 2 * x + torch.randn(200, 1)
        model = torch.nn.Linear(1, 1)
        sampler = bdl.optim.SGHMC(model.parameters(), lr=0.05, num_data=len(x), prior_std=10.0)
        schedule = bdl.optim.CyclicalLR(sampler, cycle_steps=50, explore=0)
        ensemble = bdl.Ensemble(model)
        ensemble.follow(sampler, burn_in=50, thin=50)  # the end of each cycle but the first
        for step in range(200):
            sampler.zero_grad()
            (0.5 * (model(x) - y).square().mean()).backward()
            sampler.step()
            schedule.step()
        assert len(ensemble) == 3
        ```
    """

    _longest_gap = 0  # in sampler steps, between two steps of the schedule

    def __init__(
        self,
        optimizer: Optimizer,
        cycle_steps: int,
        *,
        explore: float = 0.8,
        start_step: int | None = None,
    ) -> None:
        self.cycle_steps = _checks.integer("cycle_steps", cycle_steps, 1)
        self.explore_steps = int(_checks.fraction("explore", explore) * self.cycle_steps + 1e-9)
        self._previous: int | None = None
        super().__init__(optimizer, start_step)

    def _key(self) -> str:
        return f"cyclical {self.cycle_steps} {self.explore_steps}"

    def _factor(self) -> float:
        return (1 + math.cos(math.pi * (self._position() / self.cycle_steps % 1))) / 2

    def _stand_by(self) -> None:
        super()._stand_by()
        set_exploring(self.optimizer.param_groups, False)

    def _take_over(self) -> None:
        super()._take_over()
        self._previous = None

    def _measure_gap(self) -> int:
        """The number of sampler steps within which the schedule expects its next step."""
        gap = 0 if self._previous is None else self._clock() - self._previous
        # The constructor's call does not count: a checkpoint may be loaded after it.
        self._previous = self._clock() if self.last_epoch or self._in_sequence else None
        if gap > (tolerated := max(1, self.cycle_steps // _FEWEST_LEVELS)):
            warnings.warn(
                f"CyclicalLR was stepped once in {gap} sampler steps, too seldom for a cycle of "
                f"{self.cycle_steps}: step it after every sampler step (in Lightning, give it "
                '"interval": "step")',
                stacklevel=4,
            )
        self._longest_gap = max(self._longest_gap, gap)
        return self._longest_gap or tolerated

    def _update_lr(self, epoch: int | None = None) -> None:
        super()._update_lr(epoch)
        begun = self._clock() >= self._progress["start"]
        exploring = begun and self._position() % self.cycle_steps < self.explore_steps
        set_exploring(self.optimizer.param_groups, exploring)
        until = self._clock() + self._measure_gap()
        self._record().explores_until = until if exploring else None
