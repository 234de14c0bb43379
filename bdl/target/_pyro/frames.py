"""What a model receives in place of a data frame."""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from bdl.target._table import UnreadError

_REDUCTIONS = {"mean", "median", "std", "var", "sum", "prod", "min", "max"}


class Frame:
    """Names select its columns, and any other use sees the matrix of them all.

    `parts` holds the columns that have been read, and a matrix under a tuple of names. Asking for
    another raises `UnreadError`, so the columns that a model ignores may hold anything.
    """

    def __init__(self, name: str, columns: Any, length: int, parts: dict[Any, Tensor]) -> None:
        self._name, self._length, self._parts = name, length, parts
        self.columns = list(columns)

    def _part(self, key: Any) -> Tensor:
        if key not in self._parts:
            raise UnreadError(self._name, key)
        return self._parts[key]

    def matrix(self) -> Tensor:
        return self._part(tuple(self.columns))

    @property
    def shape(self) -> torch.Size:
        """A column of labels widens the matrix by its indicators."""
        matrix = self._parts.get(tuple(self.columns))
        return torch.Size([self._length, len(self.columns)]) if matrix is None else matrix.shape

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Any]:
        return iter(self.columns)

    def __getitem__(self, key: Any) -> Tensor:
        if isinstance(key, str) or (isinstance(key, int) and key in self.columns):
            return self._part(key)
        if isinstance(key, list) and key and all(isinstance(name, str) for name in key):
            return self._part(tuple(key))
        return self.matrix()[key]

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("columns", ()):
            return self._part(name)
        if name.startswith("_") or not hasattr(Tensor, name):
            raise AttributeError(f"the data frame has no column {name!r}")
        if name in _REDUCTIONS:
            return functools.partial(self._reduce, name)
        return getattr(self.matrix(), name)

    def _reduce(self, method: str, *args: Any, **kwargs: Any) -> Tensor:
        if not args and not kwargs:
            raise TypeError(
                f"{self._name}.{method}() goes by columns in a data frame, but over everything in "
                f"a tensor: give the dimension, as in {method}(0)"
            )
        return self._operate(method, *args, **kwargs)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(cls, cls.matrix, (args, kwargs))
        return func(*args, **(kwargs or {}))

    def _operate(self, method: str, *args: Any, **kwargs: Any) -> Tensor:
        return getattr(self.matrix(), method)(*args, **kwargs)


_OPERATORS = """
    add radd sub rsub mul rmul truediv rtruediv pow matmul rmatmul neg invert eq ne lt le gt ge
"""
for _method in (f"__{operator}__" for operator in _OPERATORS.split()):
    setattr(Frame, _method, functools.partialmethod(Frame._operate, _method))
