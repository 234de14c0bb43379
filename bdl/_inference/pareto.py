"""Judges an approximation by its importance weights, which never leave log space."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

MAX_PARETO_K = 0.7
LEAST_EFFECTIVE_SHARE, _EVEN_SHARE, _ALMOST_EXACT_SHARE = 0.1, 0.7, 0.95
# A Gaussian three times too wide gives 23% of its draws under a hundredth of the mean weight.
_WASTED_WEIGHT, _MOST_WASTED_SHARE = 0.01, 0.2
_LEAST_TAIL = 5


class WeightCheck(NamedTuple):
    """`faults` has a phrase for each sign of a poor approximation, and none for a good one."""

    pareto_k: float
    effective_draws: float
    faults: list[str]


def _shape(log_excess: Tensor) -> float:
    """Zhang and Stephens' (2009) estimate of a generalised Pareto shape, from sorted logs."""
    count = len(log_excess)
    logs = log_excess - log_excess[int(count / 4 + 0.5) - 1]

    def shape_at(rates: Tensor) -> Tensor:
        """The mean of log(1 + rate · excess), for each rate."""
        terms = rates.abs().log()[:, None] + logs
        rising = terms.logaddexp(torch.zeros_like(terms))
        return rising.where(rates[:, None] > 0, (-terms.exp()).log1p()).mean(1)

    grid = torch.arange(30 + math.isqrt(count), dtype=logs.dtype, device=logs.device) + 0.5
    rates = ((len(grid) / grid).sqrt() - 1) / 3 - (-logs[-1]).exp()
    shapes = shape_at(rates)
    profile = count * ((rates / shapes).log() - shapes).nan_to_num(-math.inf)
    shape = shape_at((profile.softmax(0) @ rates)[None]).item()
    return (count * shape + 10 * 0.5) / (count + 10)  # the weak prior of Vehtari et al.


def tail_length(count: int) -> int:
    """How many of `count` weights make up the tail."""
    return int(min(count / 5, 3 * math.sqrt(count)))


def tail_index(ordered: Tensor, length: int) -> float:
    """Pareto k (Vehtari et al. 2024) of the last `length` of the sorted log weights."""
    cutoff, tail = ordered[-length - 1], ordered[-length:]
    tail = tail[tail > cutoff]  # discrete states give ties
    if len(tail) < _LEAST_TAIL:
        return 0.0 if cutoff.isfinite() else math.inf
    # The shape ignores scale, so near ties would look alarming. A true tail spans several times k.
    span = (tail[-1] - cutoff).item()
    return min(_shape(tail + (-(cutoff - tail).expm1()).log()), span)


def check_weights(log_weights: Tensor) -> WeightCheck:
    """Look at the ratios p/q of draws from q. A NaN counts as a weight of zero."""
    logs = log_weights.cpu().double().nan_to_num(-math.inf, math.inf, -math.inf).sort().values
    count = len(logs)
    if not logs[-1].isfinite():
        return WeightCheck(math.inf, 0.0, ["its importance weights are infinite or all zero"])
    shares = (logs := logs - logs[-1]).log_softmax(0)
    effective = (-(2 * shares).logsumexp(0)).exp().item()
    length = tail_length(count)
    k = 0.0 if effective > _ALMOST_EXACT_SHARE * count else tail_index(logs, length)
    if k > MAX_PARETO_K and effective > _EVEN_SHARE * count:
        # A cluster at the tail's foot, as a discrete state gives, mimics a heavy tail. A true one
        # shows in the topmost weights too, and lifts the largest well above the rest.
        span = -logs[-length - 1].item()
        k = min(k, tail_index(logs, length // 3), span / 3)
    wasted = (shares < math.log(_WASTED_WEIGHT / count)).sum().item() / count
    faults = []
    if k > MAX_PARETO_K:
        faults.append(f"Pareto k is {k:.2f}")
    if effective < LEAST_EFFECTIVE_SHARE * count:
        faults.append(f"its {count:,} importance weights are worth {effective:.0f} draws")
    elif wasted > _MOST_WASTED_SHARE:
        faults.append(f"{wasted:.0%} of its draws fall where the posterior has almost no mass")
    return WeightCheck(k, effective, faults)
