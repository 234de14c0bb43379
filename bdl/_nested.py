"""Tensors inside containers: batches, outputs and distributions."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.nn.utils.rnn import PackedSequence

from bdl._devices import moved


def map_tensors(
    function: Callable[[Tensor], Any], value: Any, others: Callable[[Any], Any] | None = None
) -> Any:
    """A copy of `value` with `function` applied to each tensor, and `others` to each other leaf."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, tuple | list) and not isinstance(value, PackedSequence | torch.Size):
        parts = [map_tensors(function, part, others) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    if isinstance(value, Mapping):
        items = {key: map_tensors(function, part, others) for key, part in value.items()}
        return _like_mapping(value, items)
    if _holds_attributes(value):
        twin = copy.copy(value)
        vars(twin).update(map_tensors(function, vars(twin), others))
        return twin
    return value if others is None else others(value)


def _holds_attributes(item: Any) -> bool:
    is_record = dataclasses.is_dataclass(item) and not isinstance(item, type)
    return isinstance(item, Distribution | Transform) or (is_record and hasattr(item, "__dict__"))


def _like_mapping(original: Mapping[Any, Any], items: dict[Any, Any]) -> Mapping[Any, Any]:
    if type(original) is dict or not hasattr(original, "__setitem__"):
        return items
    twin: Any = copy.copy(original)
    for key, item in items.items():
        twin[key] = item
    return twin


def tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, value)
    return found


def with_tensors(value: Any, tensors: Iterable[Tensor]) -> Any:
    """A copy of `value` that holds `tensors`, in the order of `tensors_in`."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), value)


def stacked(values: list[Any]) -> Any:
    """One value of the same structure, whose tensors have a new first dimension."""
    columns = zip(*map(tensors_in, values), strict=True)
    return with_tensors(values[0], map(torch.stack, columns))


def moves_itself(item: Any) -> bool:
    """As graphs and packed sequences do, which hold tensors out of `map_tensors`' sight."""
    return callable(getattr(item, "to", None)) and not isinstance(item, torch.nn.Module)


def holds_data(value: Any) -> bool:
    return bool(tensors_in(value)) or moves_itself(value)


def to_device(value: Any, device: torch.device | None) -> Any:
    def move(item: Any) -> Any:
        return copy.copy(item).to(device) if moves_itself(item) else item

    return value if device is None else map_tensors(lambda t: moved(t, device), value, move)


def own_copy(batch: Any, *, tensors: bool = True) -> Any:
    """A batch that a model may write to. Without `tensors`, those in plain sight are shared."""

    def copy_other(item: Any) -> Any:
        try:
            return copy.deepcopy(item) if moves_itself(item) else item
        except RuntimeError:  # it holds a tensor with a gradient
            return copy.copy(item)

    return map_tensors(Tensor.clone if tensors else lambda tensor: tensor, batch, copy_other)
