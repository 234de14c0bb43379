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

from bdl import _checks, _errors
from bdl._seeds import seeded
from bdl._verdict import Verdict
from bdl.ensemble import Ensemble
from bdl.sampling import sample
from bdl.sklearn import _budget
from bdl.sklearn._network import Network, Stack
from bdl.sklearn._table import Encoder, find_categories, read_numbers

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
    _likelihood: str

    def __init__(
        self,
        random_state: int | np.random.RandomState | None = None,
        *,
        hidden_layer_sizes: int | Sequence[int] = (16, 16, 16, 16),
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

    def _read_targets(self, y: np.ndarray) -> tuple[Tensor, int]:
        """The targets as the likelihood reads them, and the number of outputs that it needs."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior. A verdict that is not a pass gives a `ConvergenceWarning`."""
        before = dict(vars(self))
        try:
            self._fit(X, y)
        except BaseException:
            # New columns or classes beside the old samples would predict nonsense.
            vars(self).clear()
            vars(self).update(before)
            raise
        self._warn_of_doubts()
        return self

    def _fit(self, X: Any, y: Any) -> None:
        categories = find_categories(X)
        numbers = read_numbers(X, categories, self)
        validate_data(self, X, y, skip_check_array=True)
        y = column_or_1d(y, warn=True)
        check_consistent_length(numbers, y)
        if len(y) == 1:
            raise ValueError("1 sample is too few to learn from: give more rows")
        targets, outputs = self._read_targets(y)
        names = list(getattr(self, "feature_names_in_", range(numbers.shape[1])))
        self._encoder = Encoder(numbers, categories, names)
        inputs = torch.from_numpy(self._encoder.encode(numbers)).float()

        self.ensemble_ = ensemble = self._sample(inputs, targets, outputs)
        assert ensemble.verdict is not None and ensemble.settings is not None
        self.verdict_, self.settings_ = _reworded(ensemble.verdict), ensemble.settings
        self._stack = Stack(ensemble)

    def _hidden_widths(self) -> list[int]:
        sizes = self.hidden_layer_sizes
        widths = list(sizes) if isinstance(sizes, Iterable) else [sizes]
        if not widths:
            raise ValueError("hidden_layer_sizes is empty: give at least one width, as in (16,)")
        return [_checks.integer("each of hidden_layer_sizes", width, 1) for width in widths]

    def _sample(self, inputs: Tensor, targets: Tensor, outputs: int) -> Ensemble:
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        with _FITTING, warnings.catch_warnings(), torch.inference_mode(False):
            warnings.simplefilter("ignore", _errors.ConvergenceWarning)
            with seeded(seed, inputs.device):
                network = Network(inputs.shape[1], self._hidden_widths(), outputs)
            weights = sum(param.numel() for param in network.parameters())
            chains, epochs = _budget.choose(len(inputs), weights, self.batch_size)
            return sample(
                network,
                (inputs, targets),
                self._likelihood,
                chains=chains if self.chains is None else self.chains,
                epochs=epochs if self.epochs is None else self.epochs,
                prior_std=self.prior_std,
                temperature=self.temperature,
                batch_size=self.batch_size,
                seed=seed,
                progress=self.progress,
                distributed=False,
            )

    def _warn_of_doubts(self) -> None:
        settings = self.settings_
        interruptions = [note for note in settings.notes if "interrupted" in note]
        if interruptions or not self.verdict_:
            used = f"{type(self).__name__} ran with chains={settings.chains}, "
            used += f"epochs={settings.epochs}."
            message = " ".join([used, *interruptions, str(self.verdict_)])
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _read(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        if hasattr(X, "columns"):  # columns in another order are best told by their names
            validate_data(self, X, reset=False, skip_check_array=True)
            return read_numbers(X, self._encoder.categories, self)
        numbers = read_numbers(X, self._encoder.categories, self)
        return validate_data(self, numbers, reset=False, skip_check_array=True)

    def network_inputs(self, X: Any) -> Tensor:
        """The encoded and standardised rows, as `ensemble_` takes them."""
        numbers = self._read(X)
        self._encoder.warn_of_novelties(numbers)
        return torch.from_numpy(self._encoder.encode(numbers)).float()

    def _summarise(self, X: Any, summary: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`summary` takes a block's outputs [sample, output, row], and returns [..., row]."""
        numbers = self._read(X)
        self._encoder.warn_of_novelties(numbers)
        size = self._stack.rows_at_once
        blocks = (numbers[start : start + size] for start in range(0, len(numbers), size))
        parts = [summary(self._stack.outputs(self._encoder.encode(block))) for block in blocks]
        return np.concatenate(parts, axis=-1)


def _reworded(verdict: Verdict) -> Verdict:
    problems = {key: _OWN_ADVICE.get(key, text) for key, text in verdict.problems.items()}
    return dataclasses.replace(verdict, problems=problems)
