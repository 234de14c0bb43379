"""A proposal that can follow skew and curved ridges.

Each coordinate is first warped to be about normal, which straightens a ridge along which two
hyperparameters rise or trade off together. A mixture of Student's t distributions takes the rest.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import gammaincinv, gammaln, logsumexp, ndtr, ndtri, softmax
from scipy.stats import qmc

_FREEDOM = 8
_EM_STEPS = 10
_SCOUTS = 0.2
_KNOTS = np.linspace(-2.4, 2.4, 9)


class Mixture(NamedTuple):
    shares: np.ndarray  # [component]
    centres: np.ndarray  # [component, d]
    roots: np.ndarray  # [component, d, d], lower triangular

    def _distances(self, points: np.ndarray) -> np.ndarray:
        """Squared and standardised, [component, point]."""
        white = np.linalg.inv(self.roots) @ (points.T - self.centres[..., None])
        return np.einsum("kdn,kdn->kn", white, white)

    def _log_heights(self) -> np.ndarray:
        return (np.log(self.shares) - np.log(self.roots.diagonal(0, 1, 2)).sum(1))[:, None]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        size = points.shape[1]
        power = (_FREEDOM + size) / 2
        constant = gammaln(power) - gammaln(_FREEDOM / 2) - size * np.log(_FREEDOM * np.pi) / 2
        parts = self._log_heights() - power * np.log1p(self._distances(points) / _FREEDOM)
        return logsumexp(parts, 0) + constant

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Quasi-random points; `count` is a power of two."""
        uniform = qmc.Sobol(self.centres.shape[1] + 2, rng=generator).random(count) + 2.0**-31
        chosen = np.searchsorted(self.shares.cumsum()[:-1], uniform[:, 0])
        stretch = np.sqrt(_FREEDOM / 2 / gammaincinv(_FREEDOM / 2, uniform[:, -1:]))
        white = ndtri(uniform[:, 1:-1]) * stretch
        return self.centres[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], white)


def split_evenly(points: np.ndarray, weights: np.ndarray, depth: int) -> list[np.ndarray]:
    """The indices of 2^depth groups of like weight, each halved across its longest direction."""
    groups = [np.arange(len(points))]
    for _ in range(depth):
        halves = []
        for group in groups:
            offsets = points[group] - np.average(points[group], 0, weights[group])
            longest = np.linalg.eigh(offsets.T * weights[group] @ offsets)[1][:, -1]
            ordered = group[np.argsort(offsets @ longest)]
            mass = weights[ordered].cumsum()
            halves += np.split(ordered, [max(1, np.searchsorted(mass, mass[-1] / 2))])
        groups = [half for half in halves if len(half)]
    return groups


def fit_mixture(points: np.ndarray, weights: np.ndarray, depth: int) -> Mixture:
    """Up to 2^depth components, by expectation-maximisation as if they were Gaussian."""
    weights, size = weights / weights.sum(), points.shape[1]
    groups = split_evenly(points, weights, depth)
    owned = np.zeros((len(groups), len(points)))
    for component, group in enumerate(groups):
        owned[component, group] = weights[group]
    for _ in range(_EM_STEPS):
        owned = owned[owned.sum(1) > 1e-6]
        shares = owned.sum(1)
        centres = owned @ points / shares[:, None]
        offsets = points.T - centres[..., None]
        scatter = offsets * owned[:, None] @ offsets.mT
        # One point's worth of the average shape keeps a component from collapsing.
        borrowed = (owned**2).sum(1) / shares
        spread = scatter + borrowed[:, None, None] * (scatter.sum(0) + 1e-6 * np.eye(size))
        roots = np.linalg.cholesky(spread / (shares + borrowed)[:, None, None])
        mixture = Mixture(shares / shares.sum(), centres, roots)
        owned = weights * softmax(mixture._log_heights() - mixture._distances(points) / 2, 0)
    return mixture


class Proposal:
    """Fitted to weighted points, with up to 2^depth components."""

    def __init__(self, points: np.ndarray, weights: np.ndarray, depth: int) -> None:
        self._warps, self._unwarps = [], []
        for column in points.T:
            levels, owners = np.unique(column, return_inverse=True)
            mass = np.bincount(owners, weights) / weights.sum()
            # The straight part keeps the quantiles apart when the points are few.
            quantiles = np.interp(ndtr(_KNOTS), mass.cumsum() - mass / 2, levels)
            quantiles += 0.02 * column.std() * _KNOTS
            self._warps.append(make_interp_spline(quantiles, _KNOTS, 1))
            self._unwarps.append(make_interp_spline(_KNOTS, quantiles, 1))
        warped = _each(self._warps, points)
        fine, coarse = fit_mixture(warped, weights, depth), fit_mixture(warped, weights, 1)
        # Small components would only creep along a ridge, so a few wide ones look ahead.
        self._mixture = Mixture(
            np.append((1 - _SCOUTS) * fine.shares, _SCOUTS * coarse.shares),
            np.vstack([fine.centres, coarse.centres]),
            np.vstack([fine.roots, 2 * coarse.roots]),
        )

    def log_density(self, points: np.ndarray) -> np.ndarray:
        slopes = _each(self._warps, points, derivative=1)
        return self._mixture.log_density(_each(self._warps, points)) + np.log(slopes).sum(1)

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return _each(self._unwarps, self._mixture.sample(count, generator))


def _each(splines: list[Any], points: np.ndarray, derivative: int = 0) -> np.ndarray:
    return np.stack([f(x, derivative) for f, x in zip(splines, points.T, strict=True)], 1)
