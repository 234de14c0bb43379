"""What every way of integrating over the hyperparameters takes and gives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from bdl._seeds import derive_seed
from bdl.laplace.nested._mixture import split_evenly

LogDensity = Callable[[np.ndarray], np.ndarray]  # of points [batch, d]


class Integrand(NamedTuple):
    log_density: LogDensity
    natural: Callable[[np.ndarray], np.ndarray]  # gives the points as sds and correlations
    evaluations: int  # about how often sampling may ask for the density
    kept: int  # at about how many points the latents can be stored


class Design(NamedTuple):
    points: np.ndarray  # [point, d], at which the latents are mixed
    log_weights: np.ndarray  # their exponentials sum to the integral
    cloud: np.ndarray  # many more points, for the hyperparameters' own marginals
    cloud_weights: np.ndarray
    method: str
    error: float  # estimated, in posterior sds

    @property
    def is_refined(self) -> bool:
        return self.method in ("interpolation", "sampling")


def fixed_generator(purpose: str) -> np.random.Generator:
    """INLA takes no seed, and a fit can be repeated exactly."""
    return np.random.default_rng(derive_seed("inla", purpose))


def standard_scores(
    values: np.ndarray, weights: np.ndarray, others: np.ndarray | None = None
) -> np.ndarray:
    """`values` [point, d], or `others`, in units in which `values` have mean 0 and sd 1."""
    mean = np.average(values, 0, weights)
    sd = np.sqrt(np.average((values - mean) ** 2, 0, weights))
    return ((values if others is None else others) - mean) / sd.clip(1e-100)


def condensed(
    points: np.ndarray, values: np.ndarray, log_weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` of the points, and log weights that keep the sum and two moments of them all.

    `values` are the same points as sds and correlations.
    """
    weights, generator = softmax(log_weights), fixed_generator("cells")
    free, scores = standard_scores(points, weights), standard_scores(values, weights)
    # Each cell gives one point. Far ones count for more in a variance, so theirs are small.
    interest = weights * (1 + (scores**2).mean(1))
    alive = np.flatnonzero(interest > 1e-12)
    groups = split_evenly(np.hstack([scores, free])[alive], interest[alive], count.bit_length() - 1)
    cells = [alive[group] for group in groups]
    totals = np.array([interest[cell].sum() for cell in cells])
    chosen = [generator.choice(c, p=interest[c] / t) for c, t in zip(cells, totals, strict=True)]
    shares = totals * weights[chosen] / interest[chosen]

    first, second = np.triu_indices(points.shape[1])
    products = scores[alive][:, first] * scores[alive][:, second]
    features = np.column_stack(
        [np.ones(len(alive)), free[alive], free[alive] ** 2, scores[alive], products]
    )
    goal, features = weights[alive] @ features, features[np.searchsorted(alive, chosen)]
    for _ in range(20):  # Newton steps to the nearest weights in relative entropy
        curvature = features.T * shares @ features + 1e-4 * np.eye(len(goal))
        change = features @ np.linalg.solve(curvature, goal - shares @ features)
        shares = shares * np.exp(change / max(1, np.abs(change).max()))
    return points[chosen], np.log(shares / shares.sum()) + logsumexp(log_weights)
