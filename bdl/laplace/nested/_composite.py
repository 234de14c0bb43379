"""The central composite design, and a correction for a posterior that it nearly fits."""

import numpy as np
from scipy.interpolate import CubicSpline, RBFInterpolator
from scipy.linalg import hadamard
from scipy.special import ndtr, ndtri, softmax
from scipy.stats import qmc

from bdl.laplace.nested._design import (
    Design,
    Integrand,
    LogDensity,
    condensed,
    fixed_generator,
    standard_scores,
)
from bdl.laplace.nested._error import misfit, moment_error, sampling_error
from bdl.laplace.nested._grid import CLOUD, flood, sobol, softened

# Columns of a Hadamard matrix that form a design of resolution V (Sanchez and Sanchez 2005).
WALSH_COLUMNS = (1, 2, 4, 8, 15, 16, 32, 51, 64, 85)
_WIDER = 1.4  # checks spread wider than the posterior, to meet a ridge that bends off the axes
_CHECKS, _KNOTS = 64, 512


class _Axis:
    """The density along one axis through the mode, normalised."""

    def __init__(self, log_density: LogDensity, direction: np.ndarray) -> None:
        points, values = flood(lambda t: log_density(t * direction), 1)
        order = points[:, 0].argsort()
        self._curve = CubicSpline(points[order, 0], softened(values)[order])
        self._grid = np.linspace(points.min(), points.max(), 2001)
        density = np.exp(self._curve(self._grid))
        self._mass = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
        self._log_total = np.log(self._mass[-1] * (self._grid[1] - self._grid[0]) / 2)

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        return np.interp(shares * self._mass[-1], self._mass, self._grid)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return self._curve(points) - self._log_total


class Composite:
    """It takes the posterior for the product of its shapes along the axes, which takes up skew."""

    def __init__(self, integrand: Integrand, size: int) -> None:
        self._integrand, self._size = integrand, size
        self._axes = [_Axis(integrand.log_density, direction) for direction in np.eye(size)]
        # Wide normal scores, and the log weights that turn them into standard ones.
        uniform = qmc.Sobol(size, rng=fixed_generator("checks")).random(CLOUD) + 2.0**-31
        self._wide = _WIDER * ndtri(uniform)
        self._narrowing = (_WIDER**-2 - 1) * (self._wide**2).sum(1) / 2 + size * np.log(_WIDER)
        self._checks = slice(min(_CHECKS, 8 << size))
        self._check_gaps = self._gaps(self._wide[self._checks])

    def _skewed(self, shares: np.ndarray) -> np.ndarray:
        return np.stack([a.quantile(s) for a, s in zip(self._axes, shares.T, strict=True)], 1)

    def _gaps(self, normal: np.ndarray) -> np.ndarray:
        """The log density less the product's, at points given by their normal scores."""
        points = self._skewed(ndtr(normal))
        assumed = sum(axis.log_density(z) for axis, z in zip(self._axes, points.T, strict=True))
        return self._integrand.log_density(points) - assumed

    def design(self) -> Design:
        """A centre and points on a sphere, exact for a Gaussian's second moments."""
        size, natural = self._size, self._integrand.natural
        columns = list(WALSH_COLUMNS[:size])
        corners = hadamard(1 << columns[-1].bit_length())[:, columns] / np.sqrt(size)
        sphere = np.unique(np.concatenate([corners, np.eye(size), -np.eye(size)]), axis=0)
        normal = np.concatenate([np.zeros((1, size)), np.sqrt(size + 2) * sphere])
        weights = np.array([2, *[size / len(sphere)] * len(sphere)]) / (size + 2)
        points, log_weights = self._skewed(ndtr(normal)), np.log(weights) + self._gaps(normal)
        cloud, even = self._skewed(sobol(size)), np.ones(CLOUD)

        values, checks = natural(cloud), natural(self._skewed(ndtr(self._wide[self._checks])))
        assumed = self._narrowing[self._checks]
        error = misfit(assumed + self._check_gaps, assumed, standard_scores(values, even, checks))
        # The latents see only the design's points, which must have the cloud's moments.
        error = max(
            error, moment_error(standard_scores(values, even, natural(points)), log_weights)
        )
        return Design(points, log_weights, cloud, even, "ccd", error)

    def interpolated(self) -> Design:
        """The product, times a smooth surface through its gaps at points apart from the checks."""
        knots, checks = self._wide[-min(_KNOTS, 32 << self._size) :], self._checks
        gaps = self._gaps(knots)
        # A gap far below the usual one holds no weight, and would make the surface ring.
        gaps = gaps.clip(np.quantile(gaps, 0.75, method="higher") - 6)
        surface = RBFInterpolator(knots, gaps, kernel="quintic", degree=2)
        cloud, log_weights = self._skewed(ndtr(self._wide)), self._narrowing + surface(self._wide)
        values, weights = self._integrand.natural(cloud), softmax(log_weights)
        found, scores = self._narrowing[checks] + self._check_gaps, standard_scores(values, weights)
        error = max(
            misfit(found, log_weights[checks], scores[checks]),
            sampling_error(values, weights, [CLOUD]),
        )
        kept = condensed(cloud, values, log_weights - np.log(CLOUD), self._integrand.kept)
        return Design(*kept, cloud, weights, "interpolation", error)
