"""Finds the best factor from log-likelihoods at fixed candidates, which add up batch by batch."""

import warnings

import numpy as np
from torch import Tensor

_NEIGHBOURS = 3  # on each side of the best candidate


def candidates(octaves: int) -> list[float]:
    """From 2^-octaves to 2^octaves, each √2 times the last."""
    return [2 ** (step / 2) for step in range(-2 * octaves, 2 * octaves + 1)]


def best_factor(factors: list[float], log_likelihoods: Tensor) -> float:
    """The peak of the polynomial through the best candidate and its neighbours."""
    best = int(log_likelihoods.argmax())
    steps = np.arange(max(best - _NEIGHBOURS, 0), min(best + _NEIGHBOURS + 1, len(factors)))
    heights = log_likelihoods.numpy()[steps]
    if best in (0, len(factors) - 1) or not np.isfinite(heights).all():
        return factors[best]
    curve = np.polynomial.Polynomial.fit(steps - best, heights, len(steps) - 1)
    offsets = np.linspace(-1, 1, 4001)
    return factors[best] * 2 ** (float(offsets[curve(offsets).argmax()]) / 2)


def warn_of_limit(factor: float, cause: str) -> None:
    warnings.warn(
        f"the calibration's factor stopped at its limit of {factor:.3g}, because {cause}. Check "
        "that the held-out targets belong to their inputs, and are prepared as in training.",
        stacklevel=5,
    )
