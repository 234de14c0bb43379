"""Checks that run while a user's density is evaluated."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

_BROADCASTING = {"sub", "rsub", "add", "mul", "div", "true_divide", "xlogy", "broadcast_tensors"}


@contextlib.contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Switch the argument checks of distributions, which branch on values and so cannot batch."""
    previous = Distribution._validate_args
    pyro: Any = sys.modules.get("pyro")
    try:
        with pyro.validation_enabled(enabled) if pyro else contextlib.nullcontext():
            Distribution.set_default_validate_args(enabled)
            yield
    finally:
        Distribution.set_default_validate_args(previous)


class RefuseOuterProducts(TorchFunctionMode):
    """Stops data [n, 1] from meeting a prediction [n], or the reverse, to give [n, n].

    Pairwise differences of data, or of parameters, as in a kernel matrix, pass.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        if name in _BROADCASTING or name.endswith("_loss"):
            tensors = [arg for arg in args if isinstance(arg, Tensor)]
            for column in (t for t in tensors if t.ndim == 2 and t.shape[1] == 1 < len(t)):
                for row in tensors:
                    if row.shape == (len(column),) and row.requires_grad != column.requires_grad:
                        raise ValueError(
                            f"the model combines shapes {list(column.shape)} and "
                            f"{list(row.shape)}, "
                            "which broadcast to a square matrix. Drop the extra dimension with "
                            "[:, 0], or, if the matrix is meant, write the vector as v[None, :]."
                        )
        return func(*args, **(kwargs or {}))


def as_scalar(value: Any, like: Tensor) -> Tensor:
    """A density's result as a tensor; one computed with NumPy arrives as a number."""
    if not isinstance(value, Tensor):
        try:
            value = torch.as_tensor(value, dtype=like.dtype, device=like.device)
        except (TypeError, RuntimeError):
            raise ValueError(f"log_prob must return a scalar, got {type(value).__name__}") from None
    if value.ndim:
        raise ValueError(
            f"log_prob must return a scalar, got shape {list(value.shape)}: add .sum() to its terms"
        )
    return value
