"""Checks that run while a user's density is evaluated."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from bdl._devices import first_accelerator
from bdl.target._watch import operation_name

_BROADCASTING = {"sub", "rsub", "add", "mul", "div", "true_divide", "xlogy", "broadcast_tensors"}


class FirstAccelerator(TorchFunctionMode):
    """Finds the device of the data that a density has closed over."""

    device: torch.device | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.device = self.device or first_accelerator(tree_leaves((args, kwargs)))
        return func(*args, **(kwargs or {}))


class RefuseOuterProducts(TorchFunctionMode):
    """Stops data [n, 1] from meeting a prediction [n], or the reverse, to give [n, n].

    Pairwise differences of data, or of parameters, as in a kernel matrix, pass. So does a square
    that goes on to meet a true table [n, n], such as the observations of n subjects at n times.
    """

    def __init__(self) -> None:
        super().__init__()
        self._unexplained: set[int] = set()  # the sizes of the squares
        self._descendants: dict[int, Tensor] = {}  # by id, all that was computed from them

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = operation_name(func)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        others = [tensor for tensor in tensors if id(tensor) not in self._descendants]
        descends = len(others) < len(tensors)
        if name in _BROADCASTING or name.endswith("_loss"):
            if sizes := _outer_sizes(tensors):
                self._unexplained |= sizes
                descends = True
            if descends:
                self._unexplained -= {table.shape[-1] for table in others if _is_square(table)}
        result = func(*args, **(kwargs or {}))
        if descends:
            made = (leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor))
            self._descendants |= {id(tensor): tensor for tensor in made}
        return result

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        if size := min(self._unexplained, default=0):
            raise ValueError(
                f"the model combines shapes {[size, 1]} and {[size]}, which broadcast to a square "
                "matrix. Drop the extra dimension with [:, 0], or, if the matrix is meant, write "
                "the vector as v[None, :]."
            )


def _outer_sizes(tensors: list[Tensor]) -> set[int]:
    return {
        len(column)
        for column in tensors
        if column.ndim == 2 and column.shape[1] == 1 < len(column)
        for row in tensors
        if row.shape == (len(column),) and row.requires_grad != column.requires_grad
    }


def _is_square(table: Tensor) -> bool:
    """A tensor that was only expanded to that shape does not count."""
    return table.ndim >= 2 and table.shape[-2] == table.shape[-1] and 0 not in table.stride()[-2:]
