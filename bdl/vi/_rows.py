"""Finds out whether a model combines the rows of a batch, as graph and set networks do."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from bdl.vi._passes import is_transformed

# Most operations that combine rows change the first dimension's length. These need not.
_ALWAYS = {"t", "T", "mT", "cdist", "cov", "corrcoef", "flipud", "permute"}
_BY_SECOND_OPERAND = {"matmul", "__matmul__", "mm", "_sparse_mm", "spmm", "linear"}
# Sequences are often laid out with time first, and are not followed there.
_TO_TIME_FIRST = ("transpose", "swap", "permute", "lstm", "gru", "rnn_")
_ALONG_A_DIMENSION = (
    *("softmax", "log_softmax", "logsumexp", "cum", "flip", "roll", "sort", "normalize"),
    *("sum", "mean", "var", "std", "amax", "max", "amin", "min", "prod", "norm"),
    *("transpose", "swap", "gather", "scatter", "index_"),
)


def _name(func: Any) -> str:
    name = getattr(func, "__name__", "")
    return getattr(func.__self__, "__name__", "") if name == "__get__" else name  # a property


def _tensors(value: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]


def _has_memory(tensor: Any) -> bool:
    return type(tensor) is Tensor and tensor.layout == torch.strided


class RowWatcher(TorchFunctionMode):
    """Follows what is computed from the tensors in `follow`, and reports rows that are combined."""

    def __init__(self, batch: int, report: Callable[[], None]) -> None:
        super().__init__()
        self._batch, self._report = batch, report
        self._followed = weakref.WeakSet[Any]()  # by memory, which views share

    def follow(self, tensor: Tensor) -> None:
        if _has_memory(tensor):
            self._followed.add(tensor.untyped_storage())

    def _is_followed(self, tensor: Any) -> bool:
        return _has_memory(tensor) and tensor.untyped_storage() in self._followed

    @torch._disable_dynamo
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs := kwargs or {}))
        if self._followed and not is_transformed():
            operands = _tensors((args, kwargs))
            results = [args[0]] if (name := _name(func)) == "__setitem__" else _tensors(result)
            if name.startswith(_TO_TIME_FIRST) and results and results[0].ndim >= 3:
                self._followed -= {x.untyped_storage() for x in results if _has_memory(x)}
            elif results and any(map(self._is_followed, operands)):
                if self._by_shape(operands, results) or self._by_name(name, args, kwargs):
                    self._report()
                for tensor in results:
                    self.follow(tensor)
        return result

    def _by_shape(self, operands: list[Tensor], results: list[Tensor]) -> bool:
        # A single number is taken for a loss, until it is broadcast over the rows again.
        fewest = min(x.ndim for x in operands if self._is_followed(x))
        is_broadcast = len(operands) > 1 and fewest < results[0].ndim
        return is_broadcast or any(x.ndim and x.size(0) != self._batch for x in results)

    def _by_name(self, name: str, args: Any, kwargs: dict[str, Any]) -> bool:
        if name in _BY_SECOND_OPERAND:
            return len(args) > 1 and self._is_followed(args[1]) and args[1].ndim <= 2
        if name == "__getitem__":
            first = args[1][0] if isinstance(args[1], tuple) and args[1] else args[1]
            return not (first is ... or isinstance(first, slice))
        if name == "batch_norm":
            return bool(kwargs.get("training"))
        if name == "einsum":  # every followed operand must keep its rows in the first dimension
            inputs, _, output = str(args[0]).replace(" ", "").partition("->")
            pairs = zip(inputs.split(","), _tensors(args[1:]), strict=False)
            return any(self._is_followed(x) and axes[:1] != output[:1] for axes, x in pairs)
        if name.startswith(_ALONG_A_DIMENSION):
            given = [*args[1:], kwargs.get("dim"), kwargs.get("dims")]
            dims = [
                d for item in given for d in (item if isinstance(item, list | tuple) else [item])
            ]
            first = (0, -_tensors((args, kwargs))[0].ndim)
            return any(type(dim) is int and dim in first for dim in dims)
        return name in _ALWAYS
