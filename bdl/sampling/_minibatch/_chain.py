"""SGHMC on a network, in cycles, with a step that it sets itself and a way back from a blow-up."""

import itertools
import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdl._errors import DivergenceError
from bdl._nested import own_copy
from bdl._rows import Rows
from bdl._seeds import derive_seed
from bdl.optim import SGHMC
from bdl.sampling._minibatch._batches import endless, loss_and_gradient
from bdl.sampling._minibatch._cycles import Cycles
from bdl.sampling._minibatch._metric import Metric
from bdl.sampling._minibatch._record import Record
from bdl.sampling._problem import Problem

_MOMENTUM = 0.9
_HEAT = 0.05  # that minibatch noise may add in a faithful cycle, as a share of the temperature
_FAITHFUL_SHARE = 0.3  # of the largest step, where the noise is so small that curvature limits it
_MOST_DECAY = 0.5  # of a weight by the prior in one step
_MOST_DIFFUSION = 4.0  # of a weight by the injected noise in one step, in strides
_WINDOW = 25  # steps between two looks at the loss
_ADAPT_EVERY, _EAGER_STEPS = 10, 10
_BLOWN_UP, _SOME_PROGRESS = 3.0, 0.1  # nats for each target


class Setting(NamedTuple):
    prior_std: float
    temperature: float
    stride: float  # the largest move of a weight in one step, over its tensor's initial size


class Course(NamedTuple):
    """What a chain is to do."""

    rows: Rows
    batch_size: int
    setting: Setting
    cycles: Cycles
    seed: int


def origin_of(metrics: dict[str, Metric]) -> dict[str, Any]:
    """The point from which a first chain starts. Later ones start from a `Chain.safe`."""
    states = {name: metric.state_dict() for name, metric in metrics.items()}
    return {"metrics": states, "adaptations": 0, "first_loss": None, "best_loss": math.inf}


class Chain:
    """It moves the model's own weights, so only the newest chain can be advanced."""

    def __init__(
        self,
        problem: Problem,
        metrics: dict[str, Metric],
        course: Course,
        start: dict[str, Any],
        record: Record | None = None,
        *,
        is_trained: bool = False,
    ) -> None:
        self._is_trained = is_trained
        self._problem, self._metrics, self._record = problem, metrics, record
        self.course, self.steps, self.recoveries, self.recovered_at = course, 0, 0, 0
        self.losses: list[float] = []  # of the last call of `advance`
        self.safe = start  # the end of the last sound cycle
        self._batches = endless(course.rows, course.batch_size, course.seed)
        self._probes = list(itertools.islice(endless(course.rows, course.batch_size, 0), 2))
        stds = (
            problem.noise_prior_std if name in problem.noise else course.setting.prior_std
            for name in metrics
        )
        self._decays = [1 / (len(course.rows) * std**2) for std in stds]
        self._go_to(start)

    @property
    def setting(self) -> Setting:
        """The course's, with the stride halved at each recovery."""
        return self.course.setting._replace(stride=self.course.setting.stride / 2**self.recoveries)

    @property
    def is_finished(self) -> bool:
        return self.steps >= self.course.cycles.steps

    def _point(self) -> dict[str, Any]:
        return origin_of(self._metrics) | {
            "adaptations": self._adaptations,
            "first_loss": self._first_loss,
            "best_loss": self._best_loss,
        }

    def _go_to(self, point: dict[str, Any]) -> None:
        for name, metric in self._metrics.items():
            metric.load_state_dict(point["metrics"][name])
        self._adaptations: int = point["adaptations"]
        self._first_loss: float | None = point["first_loss"]
        self._best_loss: float = point["best_loss"]
        self._sampler = SGHMC(
            [{"params": [(name, metric.position)]} for name, metric in self._metrics.items()],
            lr=0.0,
            momentum=_MOMENTUM,
            num_data=len(self.course.rows),
            temperature=self.course.setting.temperature,
            seed=derive_seed(self.course.seed, "noise", self.recoveries),
        )
        self._sampler.watch(self._measure)

    def _measure(self, _: int) -> None:
        if self._record is not None and not self.course.cycles.explores(self.steps):
            self._record.measure(self._sampler, self.steps)

    def _step_sizes(self) -> list[tuple[float, float]]:
        """For each tensor, the largest `lr` and the one that a cycle ends on. It waits."""
        count, (_, temperature, stride) = len(self.course.rows), self.setting
        squares = torch.stack(
            [m.mean_square.to(self._problem.device) for m in self._metrics.values()]
        )
        sizes, friction = [], 1 - _MOMENTUM
        for metric, decay, square in zip(
            self._metrics.values(), self._decays, squares.nan_to_num().tolist(), strict=True
        ):
            move, square = stride * metric.size, max(square, 1e-60)
            largest = min(
                friction * move / math.sqrt(square),
                friction * _MOST_DECAY / decay,
                (_MOST_DIFFUSION * move) ** 2 * count / temperature,
            )
            quiet = 2 * friction * _HEAT * temperature / (count * square) / 2**self.recoveries
            last = min(quiet, _FAITHFUL_SHARE * largest) if self.course.cycles.is_faithful else 0.0
            sizes.append((largest, last))
        return sizes

    def advance(self) -> bool:
        """Take a few steps, and say whether they ended at a sample."""
        cycles, losses = self.course.cycles, list[Tensor]()
        sample_at = cycles.next_sample(self.steps)
        end = min(sample_at, self.steps + _WINDOW)
        try:
            with warnings.catch_warnings():
                # Only exploration clips them.
                warnings.filterwarnings("ignore", "The gradients are clipped")
                self._run(end, losses)
            self._sampler.check_finite()
            self.losses = torch.stack(losses).tolist()
        except DivergenceError:
            self.losses = [math.inf]
        self.steps, ends_cycle = end, end % cycles.length == 0
        if not self._is_sound(ends_cycle) or (end == sample_at and self._has_just_exploded()):
            self.recoveries, self.recovered_at = self.recoveries + 1, end
            self._go_to(self.safe)
            self._batches = endless(self.course.rows, self.course.batch_size, self.course.seed, end)
            return False
        if ends_cycle:
            self.safe = self._point()
        return end == sample_at

    def _run(self, end: int, losses: list[Tensor]) -> None:
        rows, size, _, cycles, _ = self.course
        mean_size, sizes = len(rows) / rows.num_batches(size), None
        while self.steps < end:
            loss, gradients = loss_and_gradient(self._problem, next(self._batches), mean_size)
            losses.append(loss)
            # The gradients at the start of a cycle may be far from those of the last one.
            since = min(self.steps % cycles.length, self.steps - self.recovered_at)
            explores = cycles.explores(self.steps)
            adapts = since < _EAGER_STEPS or (explores and self.steps % _ADAPT_EVERY == 0)
            self._adaptations += adapts
            parts = zip(self._metrics.values(), gradients, self._decays, strict=True)
            for metric, gradient, decay in parts:
                metric.set_gradient(gradient, decay, self._adaptations if adapts else None)
                if explores:
                    metric.clip()
            if adapts or sizes is None:
                sizes = self._step_sizes()
            factor = cycles.factor(self.steps)
            if self.recoveries:
                factor *= min(1, (self.steps - self.recovered_at + 1) / _WINDOW)
            for group, (largest, last) in zip(self._sampler.param_groups, sizes, strict=True):
                group["lr"] = max(factor * largest, last)
            self._sampler.step()
            for metric in self._metrics.values():
                metric.write()
            self.steps += 1

    def _loss_limit(self) -> float:
        assert self._first_loss is not None
        least, temperature = min(self._best_loss, self._first_loss), self.course.setting.temperature
        return least + (_BLOWN_UP + 2 * max(least, 0)) * max(temperature, 1)

    def _has_just_exploded(self) -> bool:
        """The losses so far were those of earlier weights. A second batch excuses an outlier."""
        losses = (-self._problem.log_probs(own_copy(batch)).mean() for batch in self._probes)
        return not any(loss <= self._loss_limit() for loss in losses)

    def _is_sound(self, ends_cycle: bool) -> bool:
        """Whether the loss has neither exploded nor fallen back to that of an untrained model."""
        if not all(map(math.isfinite, self.losses)):
            return False
        if self._first_loss is None:
            self._first_loss = self.losses[0]
        # The median lets a batch with an outlier pass.
        loss, best = sorted(self.losses)[len(self.losses) // 2], self._best_loss
        if loss > self._loss_limit():
            return False
        if len(self.losses) < _WINDOW // 2:  # too few to tell a smaller change from chance
            return True
        self._best_loss, progress = min(best, loss), self._first_loss - best
        if self._is_trained:  # its first loss is no sign of failure
            return True
        return not (ends_cycle and progress > _SOME_PROGRESS and loss > best + 0.9 * progress)

    def state_dict(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "recoveries": self.recoveries,
            "recovered_at": self.recovered_at,
            "safe": self.safe,
            "point": self._point(),
            "sampler": self._sampler.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps, self.recoveries, self.safe = state["steps"], state["recoveries"], state["safe"]
        self.recovered_at = state["recovered_at"]
        self._go_to(state["point"])
        self._sampler.load_state_dict(state["sampler"])
        rows, size, _, _, seed = self.course
        self._batches = endless(rows, size, seed, self.steps)
