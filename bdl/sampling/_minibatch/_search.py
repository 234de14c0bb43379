"""Contests between settings, each of which runs one cycle from the same point."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from bdl._rows import Rows
from bdl.sampling._minibatch._chain import Setting
from bdl.sampling._minibatch._record import refresh_norms
from bdl.sampling._problem import Problem
from bdl.sampling._route import Request

_STRIDE = 0.12
_PRIOR_OVER_WEIGHTS = 13.0
_THERMAL_LOSS = 0.1  # nats for each row
_TEMPERATURES = 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0
_STANDARD_ERRORS = 2.0
_STRIDE_MARGIN, _COLDER_MARGIN, _WIDER_MARGIN = 0.05, 0.01, 0.003  # nats for each target


def bearable_temperature(problem: Problem) -> float:
    # At temperature T, each weight that the data constrain adds T / 2 to the summed loss.
    weights = sum(param.numel() for param in problem.weights.values())
    return 2 * _THERMAL_LOSS * len(problem.rows) / weights


def first_setting(problem: Problem, request: Request, usual_weight: float) -> Setting:
    """The guess that stands unless a trial clearly beats it."""
    wanted = bearable_temperature(problem)
    temperature = min(_TEMPERATURES[2:], key=lambda value: abs(math.log(value / wanted)))
    prior_std = float(f"{_PRIOR_OVER_WEIGHTS * usual_weight:.2g}")
    return Setting(request.prior_std or prior_std, request.temperature or temperature, _STRIDE)


def with_shorter_strides(setting: Setting) -> list[Setting]:
    return [setting._replace(stride=setting.stride / divisor) for divisor in (1, 4, 16)]


def with_neighbours(setting: Setting, request: Request) -> list[Setting]:
    """The setting, then others that differ in the stride, or in a thing that is left open."""
    found = [setting, setting._replace(stride=3 * setting.stride)]
    if request.prior_std is None:
        found += [setting._replace(prior_std=setting.prior_std * factor) for factor in (0.5, 2)]
    if request.temperature is None:
        place = _TEMPERATURES.index(setting.temperature)
        places = min(place + 2, len(_TEMPERATURES) - 1), max(place - 2, 0)
        found += [setting._replace(temperature=_TEMPERATURES[p]) for p in places if p != place]
    return found


def margin(challenger: Setting, holder: Setting) -> float:
    """The least gain that counts. These changes can flatter one cycle, and harm a long run."""
    if challenger.stride != holder.stride:
        return _STRIDE_MARGIN
    if challenger.temperature < holder.temperature:
        return _COLDER_MARGIN
    return _WIDER_MARGIN if challenger.prior_std > holder.prior_std else 0.0


@contextlib.contextmanager
def as_a_sample(problem: Problem, batch_size: int) -> Iterator[None]:
    """For a while, the model predicts as a stored sample of its present weights would."""
    refresh_norms(problem, batch_size)
    with problem.with_stored_statistics():
        yield


def held_out_log_probs(problem: Problem, rows: Rows, batch_size: int) -> Tensor:
    with as_a_sample(problem, batch_size):
        parts = [problem.log_probs(batch).flatten() for batch in rows.batches(batch_size)]
    return torch.cat(parts).cpu().double()


def mixture(log_probs: list[Tensor]) -> Tensor:
    return torch.stack(log_probs).logsumexp(0) - math.log(len(log_probs))


class Contest:
    """The first entry wins, unless another's scores are higher by more than chance and a margin.

    An entry is a dict whose `"scores"` are paired with every other's, or are `None` if it failed.
    """

    def __init__(self) -> None:
        self.entries, self._gain = 0, 0.0
        self.winner: dict[str, Any] = {}
        self._to_beat: Tensor | None = None

    def enter(self, entry: dict[str, Any], margin: float) -> None:
        self.entries += 1
        scores = entry["scores"]
        if self._to_beat is None:
            if scores is not None or not self.winner:
                self.winner, self._to_beat = entry, scores
        elif scores is not None and len(scores) == len(self._to_beat) > 1:
            gains = scores - self._to_beat
            gain, error = gains.mean().item(), gains.std().item() / math.sqrt(len(gains))
            if gain > max(_STANDARD_ERRORS * error, margin, self._gain):
                self.winner, self._gain = entry, gain

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
