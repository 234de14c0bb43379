"""Bayesian deep learning for PyTorch."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bdl import data, diagnostics, ensemble, lightning, models, optim, plots
    from bdl._errors import DivergenceError
    from bdl.ensemble import Ensemble

__version__ = "0.1.0"

__all__ = [
    "DivergenceError",
    "Ensemble",
    "data",
    "diagnostics",
    "ensemble",
    "lightning",
    "models",
    "optim",
    "plots",
]

_CLASS_MODULES = {"DivergenceError": "_errors", "Ensemble": "ensemble"}


def __getattr__(name: str) -> Any:
    # Loading on first use keeps Lightning and matplotlib out of a plain training loop.
    if name in _CLASS_MODULES:
        return getattr(_import_module(f"bdl.{_CLASS_MODULES[name]}"), name)
    if name in __all__:
        return _import_module(f"bdl.{name}")
    raise AttributeError(f"module 'bdl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
