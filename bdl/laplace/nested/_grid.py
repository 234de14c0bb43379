"""A grid over the hyperparameters, in coordinates that standardise their posterior."""

import warnings

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.stats import qmc

from bdl._errors import ConvergenceError, ConvergenceWarning
from bdl.laplace.nested._design import Design, Integrand, LogDensity, standard_scores
from bdl.laplace.nested._error import misfit

_SPACING, _DEPTH = 0.9, 8.0  # of the grid, in sds; and how many nats below the mode it ends
_MAX_POINTS = 10_000
CLOUD = 2**14


def flood(log_density: LogDensity, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Grid points outward from the mode, until the density on all sides is negligible."""
    found: dict[tuple[int, ...], float] = {}
    frontier, steps = (
        [(0,) * size],
        np.concatenate([np.eye(size, dtype=int), -np.eye(size, dtype=int)]),
    )
    while frontier:
        if len(found) > _MAX_POINTS:
            raise ConvergenceError(
                f"the hyperparameters' posterior spreads over more than {_MAX_POINTS:,} grid "
                "points: give them tighter priors"
            )
        found.update(zip(frontier, log_density(_SPACING * np.array(frontier)), strict=True))
        floor = max(found.values()) - _DEPTH
        around = {tuple(cell + step) for cell in frontier if found[cell] > floor for step in steps}
        frontier = sorted(around - found.keys())
    failed = [cell for cell, value in found.items() if value == -np.inf]
    edge = [found.get(tuple(cell + step), -np.inf) for cell in failed for step in steps]
    if max(edge, default=-np.inf) > floor + _DEPTH / 2:
        warnings.warn(
            f"the latents' mode was not found at {len(failed)} values of the hyperparameters that "
            "may hold much of their posterior, and those were left out: use tighter priors",
            ConvergenceWarning,
            stacklevel=8,
        )
    return _SPACING * np.array(list(found)), np.array(list(found.values()))


def softened(values: np.ndarray) -> np.ndarray:
    """Depths below the peak, with cliffs eased so that an interpolant does not ring."""
    depths = (values.max() - values).clip(max=1e6)
    return -np.where(depths > _DEPTH, _DEPTH + 4 * np.log1p((depths - _DEPTH).clip(0) / 4), depths)


def sobol(size: int) -> np.ndarray:
    return qmc.Sobol(size, scramble=False).random(CLOUD) + 0.5 / CLOUD


def grid(integrand: Integrand, size: int) -> Design:
    points, values = flood(integrand.log_density, size)
    depths = softened(values)
    neighbours = None if len(points) < 1500 else 100
    surface = RBFInterpolator(points, depths, neighbours, kernel="cubic", degree=1)
    cells, uniform = points[depths > -_DEPTH - 2], sobol(size + 1)
    # Heavier cells get more of the cloud, which evens out its weights.
    shares = np.exp(depths[depths > -_DEPTH - 2] / 2)
    chosen = np.searchsorted(shares.cumsum() / shares.sum(), uniform[:, 0])
    cloud = cells[chosen] + _SPACING * (uniform[:, 1:] - 0.5)
    weights = np.exp(assumed := surface(cloud)) / shares[chosen]
    checks = slice(4 << size)
    scores = standard_scores(integrand.natural(cloud), weights)[checks]
    found, drawn = integrand.log_density(cloud[checks]), np.log(shares[chosen[checks]])
    error = misfit(found - drawn, assumed[checks] - drawn, scores)
    return Design(points, values + size * np.log(_SPACING), cloud, weights, "grid", error)
