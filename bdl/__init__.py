"""Bayesian deep learning for PyTorch."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bdl import (
        abc,
        calibration,
        data,
        diagnostics,
        draws,
        ensemble,
        evidence,
        huggingface,  # noqa: F401
        laplace,
        lightning,
        likelihoods,
        mcmc,
        models,
        optim,
        plots,
        sklearn,  # noqa: F401
        vi,
    )
    from bdl._errors import ConvergenceError, ConvergenceWarning, DivergenceError
    from bdl.calibration import Calibrated, calibrate
    from bdl.draws import Draws
    from bdl.ensemble import Ensemble, Predictive
    from bdl.sampling import sample
    from bdl.target import FlatTarget, Levels, Target

__version__ = "0.1.0"

__all__ = [
    "Calibrated",
    "ConvergenceError",
    "ConvergenceWarning",
    "DivergenceError",
    "Draws",
    "Ensemble",
    "FlatTarget",
    "Levels",
    "Predictive",
    "Target",
    "abc",
    "calibrate",
    "calibration",
    "data",
    "diagnostics",
    "draws",
    "ensemble",
    "evidence",
    "laplace",
    "lightning",
    "likelihoods",
    "mcmc",
    "models",
    "optim",
    "plots",
    "sample",
    "vi",
]

_HOMES = {
    "Calibrated": "calibration",
    "ConvergenceError": "_errors",
    "ConvergenceWarning": "_errors",
    "DivergenceError": "_errors",
    "Draws": "draws",
    "Ensemble": "ensemble",
    "FlatTarget": "target",
    "Levels": "target",
    "Predictive": "ensemble",
    "Target": "target",
    "calibrate": "calibration",
    "sample": "sampling",
}

# Not in __all__, so that `from bdl import *` works without the optional dependencies.
_EXTRAS = ("huggingface", "sklearn")


def __getattr__(name: str) -> Any:
    # Loading on first use keeps Lightning and matplotlib out of a plain training loop.
    if name in _HOMES:
        return getattr(_import_module(f"bdl.{_HOMES[name]}"), name)
    if name in __all__ or name in _EXTRAS:
        return _import_module(f"bdl.{name}")
    raise AttributeError(f"module 'bdl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
