"""Metropolis's rule."""

import math

from torch import Tensor


def best_acceptance(dimension: int) -> float:
    """The optimal rate of a random walk: 0.44 in one dimension, falling to 0.234."""
    return 0.234 + 0.206 / dimension


def acceptance_of(log_ratio: Tensor) -> Tensor:
    """min(1, ratio), where a density that is NaN or infinite rejects the proposal."""
    return log_ratio.nan_to_num(-math.inf, -math.inf, -math.inf).clamp(max=0).exp()
