"""Adaptive importance sampling over the hyperparameters, for posteriors that no design fits.

Each round fits a proposal to all the points so far, and every point is weighed against all the
proposals together (Cornuet et al. 2012).
"""

import itertools

import numpy as np
from scipy.special import logsumexp, softmax

from bdl.laplace.nested._design import (
    Design,
    Integrand,
    condensed,
    fixed_generator,
    standard_scores,
)
from bdl.laplace.nested._error import TRUSTED, sampling_error
from bdl.laplace.nested._mixture import Proposal

_LEAST_ROUND = 256
# Proposals follow the posterior to these powers. Low ones explore, and the last is kept.
_POWERS = (0.25, 0.35, 0.5, 0.6, 0.7, 0.8)
_FITTED_POINTS = 2048


def _proposal(
    points: np.ndarray, log_weights: np.ndarray, generator: np.random.Generator
) -> Proposal:
    # Capping the largest weights lets a few lucky points draw the proposal without taking it over.
    size = points.shape[1]
    weights = softmax(log_weights.clip(max=np.sort(log_weights)[-2 * (size + 1)]))
    depth = np.clip(-np.log2(weights @ weights * 8 * size), 1, 3)
    # Light points are left out at random, and those that stay stand for them.
    chosen = generator.random(len(weights)) < weights * _FITTED_POINTS
    return Proposal(points[chosen], weights[chosen].clip(1 / _FITTED_POINTS), int(depth))


def _scattered(designs: list[Design], generator: np.random.Generator) -> np.ndarray:
    """Points from each design's cloud, widened, and with some coordinates thrown far out."""
    parts = []
    for design in designs:
        weights = design.cloud_weights / design.cloud_weights.sum()
        own = generator.choice(design.cloud, _FITTED_POINTS, p=weights)
        jumps = generator.normal(0, 2, own.shape) * (generator.random(own.shape) < 0.3)
        parts.append(own + (own - own.mean(0)) / 2 + jumps)
    return np.vstack(parts)


def adaptive(integrand: Integrand, designs: list[Design]) -> Design:
    """Sample, starting around `designs`, until the error is small or the evaluations are spent."""
    generator = fixed_generator("sampling")
    start = _scattered(designs, generator)
    proposal = _proposal(start, np.zeros(len(start)), generator)
    rounds: list[tuple[int, Proposal]] = []
    points, (found, drawn) = start[:0], np.empty((2, 0))
    for power in itertools.chain(_POWERS, itertools.repeat(_POWERS[-1])):
        count = max(_LEAST_ROUND, 2 ** len(points).bit_length() // 4)
        fresh = proposal.sample(count, generator)
        rounds.append((count, proposal))
        drawn = np.append(
            np.logaddexp(drawn, np.log(count) + proposal.log_density(points)),
            logsumexp([np.log(n) + earlier.log_density(fresh) for n, earlier in rounds], 0),
        )
        points, found = np.vstack([points, fresh]), np.append(found, integrand.log_density(fresh))
        values, weights = integrand.natural(points), softmax(found - drawn)
        error = sampling_error(values, weights, [n for n, _ in rounds])
        if (error < TRUSTED and power == _POWERS[-1]) or len(points) >= integrand.evaluations:
            break
        # An sd is decided in the tails, so they get more points than their weight.
        reach = np.log1p((standard_scores(values, weights) ** 2).mean(1)) / 2
        proposal = _proposal(points, power * found + reach - drawn, generator)
    kept = condensed(points, values, found - drawn, integrand.kept)
    return Design(*kept, points, weights, "sampling", error)
