"""The `BayesianClassifier` class."""

from typing import Any

import numpy as np
import torch
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.utils import assert_all_finite
from sklearn.utils.multiclass import check_classification_targets

from bdl import _reading
from bdl.likelihoods import Categorical
from bdl.sklearn._base import BayesianEstimator


class BayesianClassifier(ClassifierMixin, BayesianEstimator):
    """A neural network for classes, whose probabilities are averaged over its posterior.

    It has the arguments and the attributes of `BayesianRegressor`, except those about the noise and
    the target's scale, and it has `classes_`. Labels may be numbers, booleans or strings.
    """

    def _fit_targets(self, numbers: np.ndarray, y: np.ndarray) -> None:
        try:
            assert_all_finite(y, input_name="y")
            check_classification_targets(y)
            self.classes_, labels = np.unique(y, return_inverse=True)
        except TypeError as error:
            raise ValueError(
                f"y has missing labels, or labels of several types ({error}): leave out the rows "
                "with no label, and give the rest one type"
            ) from None
        if len(self.classes_) == 1:
            raise ValueError(f"y has only one class, {y[0]}: give rows of at least two")
        self._sample(numbers, torch.from_numpy(labels).long(), len(self.classes_), Categorical())

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probabilities [row, class], in the order of `classes_`."""
        return self._summarise(self._read(X), lambda logits: special.softmax(logits, 1).mean(0)).T

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy. Rows with pandas labels are matched by them."""
        return super().score(
            *_reading.align({"X": X, "y": y, "sample_weight": sample_weight}).values()
        )
