"""Checks that run while a user's density is evaluated."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from bdl._devices import first_accelerator

_BROADCASTING = {"sub", "rsub", "add", "mul", "div", "true_divide", "xlogy", "broadcast_tensors"}


class FirstAccelerator(TorchFunctionMode):
    """Finds the device of the data that a density has closed over."""

    device: torch.device | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.device = self.device or first_accelerator(tree_leaves((args, kwargs)))
        return func(*args, **(kwargs or {}))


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
