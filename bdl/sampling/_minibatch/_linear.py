"""The course of a run on a linear model: find the mode, then sample around it.

With one mode there is nothing to explore, and control variates (Baker et al. 2019) remove nearly
all of the minibatch noise. That allows steps hundreds of times as large as a network's.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from bdl._errors import DivergenceError
from bdl._padding import padding_rows
from bdl._seeds import derive_seed
from bdl._vmap import validation
from bdl.diagnostics import ess
from bdl.optim import SGHMC
from bdl.sampling._minibatch._batches import batch_size, budget, endless
from bdl.sampling._minibatch._mode import Mode, small_batch
from bdl.sampling._minibatch._record import Record
from bdl.sampling._problem import Problem
from bdl.sampling._route import Outcome, Request

_MOST_WEIGHTS, _LEAST_BATCHES_PER_WEIGHT, _FEWEST_EPOCHS = 1000, 5, 10
_SUBSET_ROWS, _SUBSET_ROWS_PER_WEIGHT = 2000, 30
_SUBSET_ENDS, _MODE_ENDS, _BURN_IN_SHARE = 0.2, 0.5, 0.1  # shares of the budget
# Time is in units in which the posterior's period is 2π.
_FIRST_STEP, _LARGEST_STEP, _FRICTION = 0.1, 0.5, 0.5
_HEAT = 0.05  # that minibatch noise may add, as a share of the temperature
_FAR = 1e4  # the mean squared distance from the mode, in posterior sds, that is a blow-up
_WINDOW, _SAMPLES, _ENOUGH_SAMPLES = 100, 2000, 800


def suits(problem: Problem, request: Request) -> bool:
    """Whether a linear model is small enough, and has rows and epochs enough, for this route."""
    rows, params = problem.rows, problem.params.values()
    weights = sum(param.numel() for param in params)
    batches = rows.num_batches(small_batch(rows, weights))
    return (
        weights <= min(_MOST_WEIGHTS, batches / _LEAST_BATCHES_PER_WEIGHT)
        and budget(problem, request) >= _FEWEST_EPOCHS
        and all(param.element_size() >= 4 for param in params)
        and not (problem.norms or padding_rows(problem.model))
    )


@dataclass
class _Progress:
    stage: str = "subset"  # then "all rows", "sample" and "finished"
    chains: int = 0  # finished
    steps: int = 0  # of the present chain
    step_size: float = _FIRST_STEP
    recoveries: int = 0
    late_recoveries: int = 0
    residual: Any = 0.0  # the last gradient, less that of a standard normal
    noise: Any = 0.0  # the summed squares of its changes
    draws: list[Tensor] = field(default_factory=list)


class LinearRoute:
    def __init__(self, problem: Problem, request: Request) -> None:
        self._problem, self._request = problem, request
        self.epochs, self._chains = budget(problem, request), request.own_chains(1)
        self._batch_size, self._temperature = (
            batch_size(problem, request),
            request.temperature or 1.0,
        )
        self._batches = problem.rows.num_batches(self._batch_size)
        self._mode = Mode(problem, request, self._batch_size)
        self._record = Record(
            problem, self._batch_size, len(self._chains), self.epochs * self._batches
        )
        self._progress = _Progress()
        self._sampler: SGHMC | None = None
        # The offset from the mode, in coordinates in which the posterior is nearly N(0, T).
        self._white = nn.Parameter(torch.zeros_like(self._mode.position))

    @property
    def _length(self) -> int:
        """The steps of each chain."""
        return max(int((self.epochs - self._mode.spent) * self._batches), 1)

    @property
    def done(self) -> float:
        progress, spent = self._progress, min(self._mode.spent, self.epochs - 1)
        if progress.stage == "finished":
            return self.epochs
        finished = progress.chains + progress.steps / self._length
        return spent + (self.epochs - spent) * finished / len(self._chains)

    @torch.no_grad()
    def advance(self) -> dict[str, float]:
        if self._progress.stage == "sample":
            self._sample()
        else:
            self._approach_mode()
        return {
            "sampler/step_size": self._progress.step_size,
            "sampler/prior_std": self._mode.prior_std,
        }

    def _approach_mode(self) -> None:
        progress, mode, rows = self._progress, self._mode, self._problem.rows
        if progress.stage == "subset":  # where most of the way costs little
            wanted = max(_SUBSET_ROWS, _SUBSET_ROWS_PER_WEIGHT * len(mode.position))
            subset = rows.split(wanted / len(rows), self._request.seed)[1]
            until = _SUBSET_ENDS * self.epochs
            mode.measure(subset)
            if not mode.improve(subset, until) or mode.spent >= until:
                progress.stage = "all rows"
            return
        until = _MODE_ENDS * self.epochs
        mode.measure(rows)
        if mode.spent >= until or not mode.improve(rows, until):
            mode.rescale(self._request.seed)
            progress.stage = "sample"

    def _start_sampler(self) -> SGHMC:
        """At the mode, for the present chain."""
        progress = self._progress
        seed = derive_seed(self._request.seed, "sample", self._chains[progress.chains])
        self._white.zero_()
        self._whitening = self._mode.whitening()
        self._stream = endless(self._problem.rows, self._batch_size, seed, progress.steps)
        self._sampler = sampler = SGHMC(
            [("the whitened position", self._white)],
            lr=0.0,
            num_data=1,
            temperature=self._temperature,
            seed=derive_seed(seed, progress.steps),
        )
        sampler.watch(self._measure)
        return sampler

    def _measure(self, _: int) -> None:
        if self._sampler is not None and self._is_burnt_in:
            self._record.measure(self._sampler, self._progress.steps)

    @property
    def _tuning_steps(self) -> int:
        """The first half of the burn-in, which measures the noise that is left."""
        return max(int(_BURN_IN_SHARE * self._length / 2), min(2 * _WINDOW, self._length // 4), 2)

    @property
    def _is_burnt_in(self) -> bool:
        return self._progress.steps >= 2 * self._tuning_steps

    def _sample(self) -> None:
        progress, sampler = self._progress, self._sampler or self._start_sampler()
        kept = min(self._record.most_samples, max(_SAMPLES // len(self._chains), _WINDOW))
        thin = max(math.ceil((self._length - 2 * self._tuning_steps) / kept), 1)
        for _ in range(min(_WINDOW, self._length - progress.steps)):
            if not self._step(sampler):
                self._recover()
                break
            if progress.steps == self._tuning_steps:
                self._set_step_size()
            if self._is_burnt_in and progress.steps % thin == 0:
                self._mode.load(self._mode.position + self._whitening @ self._white)
                self._record.add(progress.chains)
                progress.draws.append(self._white.detach().clone())
        if progress.steps == self._length:
            progress.chains, progress.steps, progress.noise = progress.chains + 1, 0, 0.0
            self._sampler = None
            if progress.chains == len(self._chains):
                progress.stage = "finished"

    def _step(self, sampler: SGHMC) -> bool:
        """False if the chain has blown up."""
        progress, mode, offset = self._progress, self._mode, self._whitening @ self._white
        with validation(False):
            gradient = mode.gradient + mode.change_of_gradient(offset, next(self._stream))
        gradient = self._whitening.T @ (gradient + mode.prior_gradient(mode.position + offset))
        self._white.grad, residual = gradient, gradient - self._white
        progress.steps += 1
        if progress.steps <= self._tuning_steps:
            # What changes from one step to the next is noise; an error in the whitening does not.
            progress.noise = progress.noise + (residual - progress.residual).square() / 2
            progress.residual = residual
        step = progress.step_size
        sampler.param_groups[0].update(lr=step**2, momentum=1 - _FRICTION * step)
        try:
            sampler.step()
        except DivergenceError:
            return False
        return bool(self._white.square().mean() < _FAR * max(self._temperature, 1))

    def _set_step_size(self) -> None:
        progress = self._progress
        variance = progress.noise.max().item() / self._tuning_steps
        quiet = 2 * _FRICTION * _HEAT * self._temperature / max(variance, 1e-30)
        progress.step_size = min(quiet, _LARGEST_STEP / 2**progress.recoveries)

    def _recover(self) -> None:
        progress = self._progress
        progress.recoveries += 1
        progress.late_recoveries += self._is_burnt_in
        progress.step_size /= 2
        progress.residual, progress.noise, self._sampler = 0.0, 0.0, None

    def state_dict(self) -> dict[str, Any]:
        return {
            "progress": vars(self._progress) | {"draws": list(self._progress.draws)},
            "mode": self._mode.state_dict(),
            "record": self._record.state_dict(),
            "white": self._white.detach().clone(),
            "sampler": self._sampler and self._sampler.state_dict(),
        }

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._progress = _Progress(**state["progress"])
        self._mode.load_state_dict(state["mode"])
        self._record.load_state_dict(state["record"])
        if state["sampler"] is not None:
            self._start_sampler().load_state_dict(state["sampler"])
            self._white.copy_(state["white"])

    @torch.no_grad()
    def finish(self) -> Outcome:
        progress = self._progress
        self._mode.load(self._mode.position)
        settings = {
            "epochs": self.epochs,
            "prior_std": self._mode.prior_std,
            "temperature": self._temperature,
            "step_size": progress.step_size,
        }
        outcome = self._record.outcome(settings, progress.recoveries, progress.late_recoveries)
        outcome.notes.insert(0, "The model is linear, so it was sampled with control variates.")
        if self._request.prior_std is None:
            outcome.notes.insert(1, "The evidence on the training rows chose prior_std.")
        if len(progress.draws) >= _WINDOW // 5:
            size = ess(torch.stack(progress.draws)[None]).min().item() * self._request.ranks
            if not size >= _ENOUGH_SAMPLES:
                outcome.problems["mixing"] = (
                    f"the weights have an effective sample size of only {size:.0f}, so their "
                    "means may be off by more than a tenth of an sd: raise epochs"
                )
        return outcome
