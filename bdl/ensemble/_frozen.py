"""Notices that frozen tensors have changed, in a time that does not grow with their size."""

import operator
from typing import Any

import torch
from torch import Tensor

_WATCHED_VALUES = 2**14
_FEWEST_WATCHED = 16  # of each tensor
_version = operator.attrgetter("_version")


def _in_memory_order(tensor: Tensor) -> Tensor:
    return tensor.data.permute(sorted(range(tensor.ndim), key=tensor.stride, reverse=True))


def can_watch(tensor: Tensor) -> bool:
    plain = type(tensor.data) is Tensor and not tensor.is_inference()
    return plain and _in_memory_order(tensor).is_contiguous()


class FrozenWatch:
    """torch counts every write to a tensor, except through `.data` or NumPy.

    Those are caught by some values from the middle of each tensor, which cover a small model whole.
    """

    def __init__(self, tensors: list[Tensor]) -> None:
        self._tensors = tensors
        share = max(_FEWEST_WATCHED, _WATCHED_VALUES // max(len(tensors), 1))
        views: dict[Any, list[Tensor]] = {}
        for tensor in tensors:
            values = _in_memory_order(tensor).reshape(-1)
            start = max(len(values) - share, 0) // 2
            views.setdefault((tensor.device, tensor.dtype), []).append(
                values[start : start + share]
            )
        self._views = list(views.values())
        self._marks, self._values = self._current_marks(), self._current_values()

    def _current_marks(self) -> list[int]:
        return [*map(_version, self._tensors), *map(Tensor.data_ptr, self._tensors)]

    def _current_values(self) -> list[Tensor]:
        return [torch.cat(views) for views in self._views]

    def is_undisturbed(self) -> bool:
        return self._current_marks() == self._marks and all(
            map(torch.equal, self._current_values(), self._values)
        )
