"""One number, the width, sets how far the samples stray. The search looks for the right one."""

import math
from typing import NamedTuple

from bdl.sampling._minibatch._chain import Setting
from bdl.sampling._minibatch._search import bearable_temperature
from bdl.sampling._problem import Problem
from bdl.sampling._route import Request

# At width 1. The spread is the sd of a weight that the data leave free, over a usual weight.
_SPREAD, _STRIDE, _LEAST_TEMPERATURE = 1.4, 0.21, 0.1
_LONGEST_STRIDE, _FAITHFUL_STRIDE = 0.3, 0.12
_WIDER, _LEAST_NARROWER, _MOST_NARROWER = 2.0, 1.5, 8.0
_UNTRIED = 1 / 16
_NEAR = 0.4  # of the allowance. A trial that uses this much would fail at twice the width.


def setting_at(width: float, problem: Problem, request: Request, usual_weight: float) -> Setting:
    """The spread, prior_std · √temperature, grows as the width does, and so does the stride."""
    spread = _SPREAD * width * usual_weight
    temperature = max(bearable_temperature(problem), _LEAST_TEMPERATURE)
    prior_std = request.prior_std
    if prior_std and request.temperature:
        width = prior_std * math.sqrt(request.temperature) / (_SPREAD * usual_weight)
        return Setting(prior_std, request.temperature, min(_STRIDE * width, _FAITHFUL_STRIDE))
    temperature *= width**2 if prior_std else max(width, 1.0)
    temperature = request.temperature or _rounded(min(temperature, 1.0))
    prior_std = prior_std or _rounded(spread / math.sqrt(temperature))
    # Longer strides do lasting damage, such as units that die.
    return Setting(prior_std, temperature, _rounded(min(_STRIDE * width, _LONGEST_STRIDE)))


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


class Trial(NamedTuple):
    width: float
    harm: float  # what it lost in prediction, over what it may lose


def _narrowed(trial: Trial) -> float:
    """The width that would just use its allowance, since harm grows about as the square."""
    return trial.width / min(math.sqrt(trial.harm), _MOST_NARROWER)


def best_width(trials: list[Trial]) -> float:
    """The widest that does no more harm than is allowed, as far as the trials can tell."""
    if not trials:
        return _UNTRIED
    passed = max((trial.width for trial in trials if trial.harm <= 1), default=0.0)
    failed = [trial for trial in trials if trial.width > passed]
    return max(passed, _narrowed(min(failed))) if failed else passed


def next_width(trials: list[Trial], widest: float) -> float | None:
    """None once the trials enclose the best width closely enough."""
    if not trials:
        return 1.0
    last = trials[-1]
    if all(trial.harm > 1 for trial in trials):
        return min(_narrowed(last), last.width / _LEAST_NARROWER)
    if all(trial.harm < _NEAR for trial in trials) and last.width < widest:
        return last.width * _WIDER
    return None
