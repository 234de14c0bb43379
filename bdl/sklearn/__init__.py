"""Bayesian neural networks as scikit-learn estimators. They need the `sklearn` extra."""

from importlib.util import find_spec as _find_spec

for _name in ("sklearn", "narwhals"):
    if _find_spec(_name) is None:
        raise ModuleNotFoundError(
            "bdl.sklearn needs scikit-learn and narwhals: install bdl with its sklearn extra, as "
            'in pip install ".[sklearn]"',
            name=_name,
        )

from bdl.sklearn._classifier import BayesianClassifier
from bdl.sklearn._regressor import BayesianRegressor

__all__ = ["BayesianClassifier", "BayesianRegressor"]
