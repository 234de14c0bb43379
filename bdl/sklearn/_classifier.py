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

    It takes raw arrays or data frames, with categories and missing values, and standardises them.
    Labels may be numbers, booleans or strings. An option that is `None` is chosen by bdl.

    Args:
        random_state: Fixes the fit, and leaves the global generators untouched.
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
        classes_: The labels, in the order of the columns of `predict_proba`.
        verdict_: Whether the samples can be trusted. It is true for a pass, and prints its reasons.
        settings_: All that `bdl.sample` was given or chose.
        ensemble_: The samples, which take `network_inputs(X)` as their input.
        hidden_layer_sizes_: The widths that were used.

    Example:
        ```python
        import numpy as np
        import bdl

        generator = np.random.default_rng(0)
        X = generator.normal(size=(100, 2))
        y = np.where(X[:, 0] + generator.normal(size=100) > 0, "high", "low")

        # A linear model and a small budget keep this example quick.
        classifier = bdl.sklearn.BayesianClassifier(
            random_state=0, hidden_layer_sizes=(), prior_std=1.0, epochs=500
        ).fit(X, y)
        assert classifier.predict([[2.0, 2.0]])[0] == "high"
        print(classifier.classes_, classifier.predict_proba([[0.1, 0.0]]))
        ```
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
        """The probabilities, with the shape `[row, class]` and in the order of `classes_`.

        Args:
            X: Rows with the columns that `fit` was given.
        """
        return self._summarise(self._read(X), lambda logits: special.softmax(logits, 1).mean(0)).T

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row.

        Args:
            X: Rows with the columns that `fit` was given.
        """
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of the predictions.

        Args:
            X: Rows with the columns that `fit` was given.
            y: Their true classes. Pandas objects are matched to `X` by their index.
            sample_weight: A weight for each row.
        """
        return super().score(
            *_reading.align({"X": X, "y": y, "sample_weight": sample_weight}).values()
        )
