"""Estimates of an integration's error, in posterior sds of the hyperparameters."""

import numpy as np
from scipy.special import softmax

from bdl.laplace.nested._design import standard_scores

TRUSTED = 0.05  # a design with a larger estimated error is refined
_BLOCKS, _TAIL = 8, 2e-4
_SHARES = np.array([0.05, 0.5, 0.95])


def _moments(scores: np.ndarray) -> np.ndarray:
    """What each point adds to the errors of the means and of the sds."""
    return np.hstack([scores, (scores**2 - 1) / 2])


def misfit(found: np.ndarray, assumed: np.ndarray, scores: np.ndarray) -> float:
    """From a few points off the design, with log weights under the true and the assumed density.

    No difference may cancel another, since the points are too few to trust that.
    """
    return float((np.abs(softmax(found) - softmax(assumed)) @ np.abs(_moments(scores))).max())


def moment_error(scores: np.ndarray, log_weights: np.ndarray) -> float:
    """How far weighted points are from having mean 0 and sd 1."""
    return float(np.abs(softmax(log_weights) @ _moments(scores)).max())


def tail_error(values: np.ndarray, weights: np.ndarray) -> float:
    """A design ends somewhere. This is the share of a variance that lies just before that end."""
    squares, shares = standard_scores(values, weights) ** 2, weights / weights.sum()
    order = np.argsort(-squares, 0)
    outermost = np.diff(shares[order].cumsum(0).clip(max=_TAIL), axis=0, prepend=0)
    return float((outermost * np.take_along_axis(squares, order, 0)).sum(0).max())


def sampling_error(values: np.ndarray, weights: np.ndarray, counts: list[int]) -> float:
    """Twice the largest standard error of the log evidence, a mean, an sd or a quantile.

    The points are Sobol sequences of lengths `counts`. An eighth of such a sequence is an even
    sample by itself, so the spread among the eighths gives the error.
    """
    blocks = np.concatenate([np.arange(count) * _BLOCKS // count for count in counts])
    members = (blocks == np.arange(_BLOCKS)[:, None]) * weights

    def standard_error(effects: np.ndarray) -> np.ndarray:
        return (members @ effects).std(0, ddof=1) * np.sqrt(_BLOCKS)

    scores = standard_scores(values, weights)
    errors = [*standard_error(np.column_stack([np.ones(len(scores)), _moments(scores)]))]
    for column in scores.T:
        order = column.argsort()
        levels = weights[order].cumsum(), column[order]
        doubt = standard_error((column[:, None] < np.interp(_SHARES, *levels)) - _SHARES)
        high, low = np.interp(np.clip([_SHARES + doubt, _SHARES - doubt], 0.001, 0.999), *levels)
        errors += [*(high - low) / 2]
    return 2 * float(max(errors))
