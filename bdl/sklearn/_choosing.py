"""Two quick tests by which the regressor chooses its model."""

import numpy as np
from scipy import linalg
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import scale

_MOST_ROWS, _FEWEST_SPARE_ROWS = 1000, 5
_LOW_NOISE, _NO_NOISE = 0.1, 1e-12  # shares of the target's variance
_LEAST_EVIDENCE = 4.0  # nats; linear data give more about once in 100 times

_LEAF_ROWS = 8
_MOST_TIES = 0.1  # of the rows
_LEAST_GAIN = 0.05  # nats for each row; for less, one level predicts the mean better
_STANDARD_ERRORS = 2.5


def is_linear(inputs: np.ndarray, targets: np.ndarray) -> bool:
    """Whether least squares leaves little of the standardised targets, and only noise.

    Hidden layers would shrink away on such data, but more slowly the less noise there is.
    """
    if len(inputs) > _MOST_ROWS:
        return False
    # These directions are what no linear function of the inputs can reach.
    spare = linalg.null_space(np.vstack([inputs.T, np.ones(len(inputs))]))
    residuals = targets @ spare
    if len(residuals) < _FEWEST_SPARE_ROWS or (noise := np.mean(residuals**2)) > _LOW_NOISE:
        return False
    if noise < _NO_NOISE:
        return True
    spread = inputs.var(axis=0).sum()
    joint = [rbf_kernel(inputs, gamma=gamma / spread) for gamma in (0.5, 4.0, 32.0)]
    additive = sum(rbf_kernel(scale(column)[:, None], gamma=0.5) for column in inputs.T)
    kernels = (spare.T @ kernel @ spare for kernel in [*joint, additive])
    return all(_evidence_for(kernel, residuals) < _LEAST_EVIDENCE for kernel in kernels)


def _evidence_for(kernel: np.ndarray, residuals: np.ndarray) -> float:
    """The log-likelihood ratio of a Gaussian process plus noise to noise alone, at their best."""
    values, vectors = np.linalg.eigh(kernel)
    squares = (residuals @ vectors) ** 2
    variances = 1 + np.logspace(-3, 6, 28)[:, None] * values.clip(min=0)
    fit = len(squares) * np.log((squares / variances).mean(axis=1) / squares.mean())
    return -(fit + np.log(variances).sum(axis=1)).min() / 2


def noise_varies(inputs: np.ndarray, targets: np.ndarray, predictions: np.ndarray) -> bool:
    """Whether the errors of the predictions [sample, row] clearly vary in size with the inputs.

    Each row's variance is predicted by the trees that did not see it.
    """
    # Where the targets are all the same, as zero counts are, a varying noise would fall to nothing.
    ties = np.unique(targets, return_counts=True)[1].max()
    if len(targets) < 4 * _LEAF_ROWS or ties > _MOST_TIES * len(targets):
        return False
    errors = np.square(predictions - targets).mean(axis=0)
    errors /= errors.mean()
    forest = ExtraTreesRegressor(
        50, min_samples_leaf=_LEAF_ROWS, bootstrap=True, oob_score=True, random_state=0
    )
    forest.fit(np.column_stack([inputs, predictions.mean(axis=0)]), errors)
    variances = forest.oob_prediction_.clip(min=1e-6)
    gains = (errors - errors / variances - np.log(variances)) / 2
    return bool(gains.mean() > max(_LEAST_GAIN, _STANDARD_ERRORS * gains.std() / len(gains) ** 0.5))
