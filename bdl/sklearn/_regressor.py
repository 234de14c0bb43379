"""The `BayesianRegressor` class."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import special
from scipy.optimize import elementwise
from sklearn.base import RegressorMixin
from sklearn.utils import check_array
from torch import Tensor

from bdl import _checks, _reading
from bdl.likelihoods import Gaussian, Heteroscedastic
from bdl.sklearn._base import BayesianEstimator
from bdl.sklearn._choosing import is_linear, noise_varies
from bdl.sklearn._scaling import Scale, fences

_LARGEST_LOG_STD = 100.0  # far from the data, a variance would overflow
_MOST_TESTED_ROWS = 5000  # for a noise level that varies


class BayesianRegressor(RegressorMixin, BayesianEstimator):
    """A neural network for one real target, which predicts with its whole posterior.

    It takes raw arrays or data frames, with categories and missing values, and standardises them.
    An option that is `None` is chosen by bdl.

    Args:
        random_state: Fixes the fit, and leaves the global generators untouched.
        noise: `"constant"` for one noise level, or `"varying"` for one that the network predicts.
            `"auto"` fits the first, and then the second if the errors clearly vary in size.
        hidden_layer_sizes: The widths of the GELU layers. A linear model is added to their output,
            and `()` gives only that linear model.
        chains: The number of chains.
        epochs: The budget, as each chain's passes over the data. It includes the warm-up.
        prior_std: The standard deviation of a Gaussian prior on every weight. By default each
            layer's is sampled too.
        temperature: 1 is the posterior. On large data, minibatches may choose less.
        batch_size: The size of the minibatches. A size below the number of rows selects
            minibatches.
        progress: Whether to show a progress bar on a terminal.

    Attributes:
        verdict_: Whether the samples can be trusted. It is true for a pass, and prints its reasons.
        settings_: All that `bdl.sample` was given or chose.
        ensemble_: The samples, which take `network_inputs(X)` as their input, and predict the
            standardised target.
        hidden_layer_sizes_: The widths that were used.
        noise_: `"constant"` or `"varying"`, whichever was used.
        target_mean_: What was subtracted from the target.
        target_std_: What the target was then divided by.

    Example:
        ```python
        import numpy as np
        import bdl

        generator = np.random.default_rng(0)
        X = generator.uniform(0, 100, (60, 2))
        y = 3 * X[:, 0] + generator.normal(0, 10, 60)

        regressor = bdl.sklearn.BayesianRegressor(random_state=0, epochs=500).fit(X, y)
        mean, std = regressor.predict([[50, 50]], return_std=True)
        lower, upper = regressor.predict_interval([[50, 50]], level=0.9)
        assert lower[0] < 150 < upper[0]
        ```
    """

    def __init__(
        self,
        random_state: int | np.random.RandomState | None = None,
        *,
        noise: str = "auto",
        hidden_layer_sizes: int | Sequence[int] | None = None,
        chains: int | None = None,
        epochs: int | None = None,
        prior_std: float | None = None,
        temperature: float | None = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__(
            random_state,
            hidden_layer_sizes=hidden_layer_sizes,
            chains=chains,
            epochs=epochs,
            prior_std=prior_std,
            temperature=temperature,
            batch_size=batch_size,
            progress=progress,
        )
        self.noise = noise

    def _paired(self, X: Any, y: Any) -> tuple[Any, Any]:
        if _reading.holds_labels(y) and not isinstance(y, np.ndarray | list):
            _reading.read("y", y)  # it refuses them, where scikit-learn would use their numbers
        return super()._paired(X, y)

    def _fit_targets(self, numbers: np.ndarray, y: np.ndarray) -> None:
        noise = _checks.choice("noise", self.noise, ("auto", "constant", "varying"))
        values = self._standardised(y)
        targets = torch.from_numpy(values).float()
        if noise != "varying":
            self._sample(numbers, targets, 1, Gaussian())
        if noise == "auto":
            varies = not self.settings_.interrupted and self._errors_vary(numbers, values)
            noise = "varying" if varies else "constant"
        if noise == "varying":
            self._sample(numbers, targets, 2, Heteroscedastic())
        self.noise_ = noise

    def _errors_vary(self, numbers: np.ndarray, targets: np.ndarray) -> bool:
        rows = np.random.default_rng(0).permutation(len(targets))[:_MOST_TESTED_ROWS]
        means = self._summarise(numbers[rows], lambda outputs: outputs[:, 0].copy())
        return noise_varies(self._encoder.encode(numbers[rows]), targets[rows], means)

    def _default_widths(self, inputs: np.ndarray, targets: Tensor) -> tuple[int, ...]:
        is_enough = is_linear(inputs, targets.double().numpy())
        return () if is_enough else super()._default_widths(inputs, targets)

    def _standardised(self, y: np.ndarray) -> np.ndarray:
        column = check_array(y[:, None], dtype=np.float64, estimator=self, input_name="y")
        scale = Scale(column)
        if scale.is_constant.item():
            raise ValueError(
                f"y is constant (every row has {column[0, 0]:g}), so there is nothing to learn: "
                "check that the right column was given"
            )
        _warn_of_outliers(column)
        self.target_mean_, self.target_std_ = scale.mean.item(), scale.std.item()
        return scale.standardise(column)[:, 0]

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Each row's expected target.

        Args:
            X: Rows with the columns that `fit` was given.
            return_std: Whether to return `(mean, std)`. The standard deviation is that of a new
                target, so it includes both the noise and the uncertainty about the weights.
        """
        mean, std = self._summarise(self._read(X), _moments) * self.target_std_
        mean += self.target_mean_
        return (mean, std) if return_std else mean

    def predict_interval(self, X: Any, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of a central interval for each row's target.

        Args:
            X: Rows with the columns that `fit` was given.
            level: The predicted probability that the interval holds a new target.
        """
        tail = (1 - _checks.proportion("level", level)) / 2
        ends = self._summarise(self._read(X), lambda outputs: _interval(outputs, tail))
        lower, upper = self.target_mean_ + self.target_std_ * ends
        return lower, upper

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of the predictions.

        Args:
            X: Rows with the columns that `fit` was given.
            y: Their true targets. Pandas objects are matched to `X` by their index.
            sample_weight: A weight for each row.
        """
        return super().score(
            *_reading.align({"X": X, "y": y, "sample_weight": sample_weight}).values()
        )


def _warn_of_outliers(column: np.ndarray) -> None:
    low, high = fences(column)
    if len(rows := np.flatnonzero((column < low) | (column > high))):
        warnings.warn(
            f"y has extreme outliers ({len(rows)} in all, such as {column[rows[0], 0]:g} in row "
            f"{rows[0]}), which Gaussian noise does not suit: correct them, or transform y",
            stacklevel=6,
        )


def _components(outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and the standard deviations [sample, row] of a mixture of Gaussians."""
    return outputs[:, 0], np.exp(outputs[:, 1].clip(-_LARGEST_LOG_STD, _LARGEST_LOG_STD))


def _moments(outputs: np.ndarray) -> np.ndarray:
    means, stds = _components(outputs)
    variance = means.var(axis=0) + np.square(stds).mean(axis=0)
    return np.stack([means.mean(axis=0), np.sqrt(variance)])


def _interval(outputs: np.ndarray, tail: float) -> np.ndarray:
    means, stds = _components(outputs)
    return np.stack([_quantile(means, stds, tail), -_quantile(-means, stds, tail)])


def _quantile(means: np.ndarray, stds: np.ndarray, probability: float) -> np.ndarray:
    def excess(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return special.ndtr((values - means[:, rows]) / stds[:, rows]).mean(axis=0) - probability

    # The mixture's quantile lies among those of its components.
    own = means + stds * special.ndtri(probability)
    margin = 1 + np.abs(own).max(axis=0)
    bracket = own.min(axis=0) - margin, own.max(axis=0) + margin
    return elementwise.find_root(excess, bracket, args=(np.arange(means.shape[1]),)).x
