"""Judges an approximation by the tail of its importance weights."""

import math

import numpy as np
from torch import Tensor

MAX_PARETO_K = 0.7


def pareto_k(log_weights: Tensor) -> float:
    """The tail index of importance weights (Vehtari et al. 2024); 0 if they hardly vary."""
    from arviz_stats.base import array_stats

    weights = log_weights.cpu().double().softmax(0).numpy()
    # The index ignores scale, so the slightest skew in an almost exact fit would look alarming.
    if 1 / np.square(weights).sum() > 0.95 * len(weights):
        return 0.0
    try:
        with np.errstate(all="ignore"):
            k = array_stats.pareto_khat(weights[None] / weights.max(), r_eff=1, tail="right")
    except ValueError:  # the largest weights are all equal, as with few discrete states
        return 0.0
    return float(k) if np.isfinite(k) else math.inf
