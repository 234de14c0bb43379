"""Integration over the hyperparameters: the cheapest way whose estimated error is small."""

import contextlib
import itertools
from typing import NamedTuple

import numpy as np

from bdl._errors import ConvergenceError
from bdl.laplace.nested._adaptive import adaptive
from bdl.laplace.nested._composite import WALSH_COLUMNS, Composite
from bdl.laplace.nested._design import Design, Integrand, LogDensity
from bdl.laplace.nested._error import TRUSTED, tail_error
from bdl.laplace.nested._grid import grid

_DIFFERENCE, _MAX_MOVE, _MAX_STEPS = 0.02, 2.0, 100
_NEARLY = 0.3  # the composite design's largest error that a correction is tried for
_FAINT = 15.0  # a mode this many nats below another is left out
MAX_HYPERS = {"grid": 4, "ccd": len(WALSH_COLUMNS)}


class Peak(NamedTuple):
    point: np.ndarray
    root: np.ndarray  # of the covariance there
    height: float


def _stencil(size: int) -> np.ndarray:
    axes = np.eye(size)
    pairs = [axes[i] + axes[j] for i, j in itertools.combinations(range(size), 2)]
    return _DIFFERENCE * np.array([*axes, *pairs])


def find_peak(log_density: LogDensity, point: np.ndarray) -> Peak:
    """A mode, by Newton steps on finite differences."""
    size, stencil, value = len(point), _stencil(len(point)), log_density(point[None])[0]
    for _ in range(_MAX_STEPS):
        ahead, behind = np.split(log_density(point + np.concatenate([stencil, -stencil])), 2)
        if not np.isfinite(bends := (2 * value - ahead - behind) / _DIFFERENCE**2).all():
            break
        curvature, upper = np.diag(bends[:size]), np.triu_indices(size, 1)
        curvature[upper] = (bends[size:] - bends[upper[0]] - bends[upper[1]]) / 2
        sizes, directions = np.linalg.eigh(curvature, "U")
        gradient = (ahead - behind)[:size] / (2 * _DIFFERENCE)
        move = directions @ (gradient @ directions / np.abs(sizes).clip(0.01))
        # On a plateau the curvature says little, and a coarse grid would step over the edge.
        root, decrement = directions / np.sqrt(sizes.clip(1)), gradient @ move
        if decrement < 1e-3:
            return Peak(point, root, value)
        move *= min(1, _MAX_MOVE / np.abs(move).max())
        for trial in point + 0.5 ** np.arange(12)[:, None] * move:
            if (found := log_density(trial[None])[0]) > value:
                point, value = trial, found
                break
        else:
            if decrement < 0.1:
                return Peak(point, root, value)
            break
    raise ConvergenceError(
        "the hyperparameters' posterior has no mode that could be found: give them tighter priors "
        "or fix some, and check that the terms do not fit y exactly"
    )


def _standard_design(integrand: Integrand, size: int, method: str) -> Design:
    if method == "grid":
        with contextlib.suppress(ConvergenceError):  # it would need too many points
            return grid(integrand, size)
    composite = Composite(integrand, size)
    design = composite.design()
    return composite.interpolated() if TRUSTED < design.error < _NEARLY else design


def _design_around(peak: Peak, integrand: Integrand, method: str) -> Design:
    def placed(z: np.ndarray) -> np.ndarray:
        return peak.point + z @ peak.root.T

    standardised = integrand._replace(
        log_density=lambda z: integrand.log_density(placed(z)),
        natural=lambda z: integrand.natural(placed(z)),
    )
    design = _standard_design(standardised, len(peak.point), method)
    tail = tail_error(standardised.natural(design.cloud), design.cloud_weights)
    return design._replace(
        error=max(design.error, tail),
        points=placed(design.points),
        log_weights=design.log_weights + np.linalg.slogdet(peak.root)[1],
        cloud=placed(design.cloud),
    )


def _peaks(log_density: LogDensity, starts: list[np.ndarray]) -> list[Peak]:
    """The distinct modes that matter, of those that the starts lead to."""
    peaks = [find_peak(log_density, starts[0])]
    for start in starts[1:]:
        with contextlib.suppress(ConvergenceError):
            peak = find_peak(log_density, start)
            if np.linalg.norm(np.linalg.solve(peaks[0].root, peak.point - peaks[0].point)) > 1:
                peaks.append(peak)
    return [peak for peak in peaks if peak.height > max(p.height for p in peaks) - _FAINT]


def integrate(integrand: Integrand, starts: list[np.ndarray], method: str) -> Design:
    """`method` is the design to try first."""
    if not len(starts[0]):
        points = np.empty((1, 0))
        return Design(points, integrand.log_density(points), points, np.ones(1), method, 0.0)
    designs = [_design_around(p, integrand, method) for p in _peaks(integrand.log_density, starts)]
    if len(designs) == 1 and designs[0].error <= TRUSTED:
        return designs[0]
    return adaptive(integrand, designs)
