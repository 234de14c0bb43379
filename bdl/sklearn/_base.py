"""What the regressor and the classifier share: reading a table, sampling, and reporting."""

import dataclasses
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
import torch
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import check_consistent_length, check_random_state
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
from torch import Tensor

from bdl import _checks, _errors, _reading
from bdl._seeds import seeded
from bdl._verdict import Verdict
from bdl.likelihoods import Likelihood
from bdl.sampling import sample
from bdl.sklearn import _budget
from bdl.sklearn._network import Network, Stack
from bdl.sklearn._table import Encoder, find_categories, read_numbers, with_nan_in_gaps

# A fit seeds torch's global generator and filters warnings, and threads share both.
_FITTING = threading.Lock()

# The other advice of `sample` names arguments that the estimators have too.
_OWN_ADVICE = {
    "rounding": "the target has almost no noise, so rounding limits the sampler: the predictions "
    "may be good, but do not rely on their spread",
    "standardise": "some columns have extreme outliers: correct them, or transform those columns",
}


class ConvergenceWarning(_errors.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter for either bdl's warning or scikit-learn's applies to it."""


class BayesianEstimator(BaseEstimator):
    _columns: tuple[Any, ...] | None = None  # an older pickle has none

    def __init__(
        self,
        random_state: int | np.random.RandomState | None = None,
        *,
        hidden_layer_sizes: int | Sequence[int] | None = None,
        chains: int | None = None,
        epochs: int | None = None,
        prior_std: float | None = None,
        temperature: float | None = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> None:
        self.random_state = random_state
        self.hidden_layer_sizes = hidden_layer_sizes
        self.chains = chains
        self.epochs = epochs
        self.prior_std = prior_std
        self.temperature = temperature
        self.batch_size = batch_size
        self.progress = progress

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_stack")

    def _fit_targets(self, numbers: np.ndarray, y: np.ndarray) -> None:
        """Check and encode the targets, and call `_sample`."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior. A verdict that is not a pass gives a `ConvergenceWarning`.

        Args:
            X: An array or a data frame with one row for each example. It needs no scaling, and may
                have missing values. A data frame may have columns of text or categories.
            y: One target for each row.
        """
        before = dict(vars(self))
        try:
            with _FITTING, torch.inference_mode(False):
                self._fit(X, y)
        except BaseException:
            # New columns or classes beside the old samples would predict nonsense.
            self.__dict__ = before
            raise
        self._warn_of_doubts()
        return self

    def _fit(self, X: Any, y: Any) -> None:
        X, y = self._paired(X, y)
        self._columns, categories = _reading.column_names(X), find_categories(X)
        numbers = read_numbers(X, categories, self)
        validate_data(self, X, y, skip_check_array=True)
        y = column_or_1d(y, warn=True)
        check_consistent_length(numbers, y)
        if len(y) == 1:
            raise ValueError("1 sample is too few to learn from: give more rows")
        names = list(getattr(self, "feature_names_in_", range(numbers.shape[1])))
        self._encoder = Encoder(numbers, categories, names)
        self._fit_targets(numbers, y)

    def _paired(self, X: Any, y: Any) -> tuple[Any, Any]:
        """With the rows of `y` in the order of those of `X`."""
        return X, with_nan_in_gaps("y", _reading.align({"X": X, "y": y})["y"])

    def _given_widths(self) -> tuple[int, ...] | None:
        if (sizes := self.hidden_layer_sizes) is None:
            return None
        widths = list(sizes) if isinstance(sizes, Iterable) else [sizes]
        return tuple(_checks.integer("each of hidden_layer_sizes", width, 1) for width in widths)

    def _default_widths(self, inputs: np.ndarray, targets: Tensor) -> tuple[int, ...]:
        return _budget.hidden_widths(len(inputs))

    def _sample(
        self, numbers: np.ndarray, targets: Tensor, outputs: int, likelihood: Likelihood
    ) -> None:
        encoded, given = self._encoder.encode(numbers), self._given_widths()
        self.hidden_layer_sizes_ = (
            self._default_widths(encoded, targets) if given is None else given
        )
        inputs = torch.from_numpy(encoded).float()
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        with seeded(seed, inputs.device):
            network = Network(inputs.shape[1], self.hidden_layer_sizes_, outputs, likelihood)
        chains, epochs = _budget.chains_and_epochs(len(inputs), network, self.batch_size)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", _errors.ConvergenceWarning)
            self.ensemble_ = sample(
                network,
                (inputs, targets),
                likelihood,
                chains=chains if self.chains is None else self.chains,
                epochs=epochs if self.epochs is None else self.epochs,
                prior_std=self.prior_std,
                temperature=self.temperature,
                batch_size=self.batch_size,
                seed=seed,
                progress=self.progress,
                distributed=False,
            )
        verdict, settings = self.ensemble_.verdict, self.ensemble_.settings
        assert verdict is not None
        assert settings is not None
        self.verdict_, self.settings_ = _reworded(verdict), settings
        self._stack = Stack(self.ensemble_)

    def _warn_of_doubts(self) -> None:
        if self.settings_.interrupted or not self.verdict_:
            budget = f"chains={self.settings_.chains} and epochs={self.settings_.epochs}"
            used = f"{type(self).__name__} ran with {budget}."
            message = " ".join([used, *self.settings_.notes, str(self.verdict_)])
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _read(self, X: Any) -> np.ndarray:
        """The numbers of a table to predict at."""
        check_is_fitted(self)
        if hasattr(X, "columns"):  # columns in another order are best told by their names
            validate_data(self, X, reset=False, skip_check_array=True)
            X = _reading.select_columns("X", X, self._columns)  # it checks only names of text
            numbers = read_numbers(X, self._encoder.categories, self)
        else:
            numbers = read_numbers(X, self._encoder.categories, self)
            validate_data(self, numbers, reset=False, skip_check_array=True)
        self._encoder.warn_of_novelties(numbers)
        return numbers

    def network_inputs(self, X: Any) -> Tensor:
        """The encoded and scaled rows, as `ensemble_` takes them.

        Args:
            X: Rows with the columns that `fit` was given.
        """
        numbers = self._read(X)
        return torch.from_numpy(self._encoder.encode(numbers)).float()

    def _summarise(
        self, numbers: np.ndarray, summary: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """`summary` takes a block's outputs [sample, output, row], and returns [..., row]."""
        size = self._stack.rows_at_once
        blocks = (numbers[start : start + size] for start in range(0, len(numbers), size))
        parts = [summary(self._stack.outputs(self._encoder.encode(block))) for block in blocks]
        return np.concatenate(parts, axis=-1)


def _reworded(verdict: Verdict) -> Verdict:
    problems = {key: _OWN_ADVICE.get(key, text) for key, text in verdict.problems.items()}
    return dataclasses.replace(verdict, problems=problems)
