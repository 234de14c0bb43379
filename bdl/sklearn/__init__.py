"""Bayesian neural networks as scikit-learn estimators. They need the `sklearn` extra."""

from importlib.util import find_spec as _find_spec

if _find_spec("sklearn") is None or _find_spec("narwhals") is None:
    raise ModuleNotFoundError(
        "bdl.sklearn needs scikit-learn and narwhals: install bdl with its sklearn extra, as in "
        'pip install ".[sklearn]"',
        name="sklearn",
    )

from bdl.sklearn._classifier import BayesianClassifier
from bdl.sklearn._regressor import BayesianRegressor

__all__ = ["BayesianClassifier", "BayesianRegressor"]
