"""Small helpers for tensors: their types, shapes, names and devices."""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdl._reading import Design, is_frame, read

Tensors = dict[str, Tensor]  # by name: a model's variables, or a network's weights


def as_tensor(name: str, value: Any, dtype: torch.dtype | None = None) -> Tensor:
    """`value` as a real tensor with no NaN or infinity.

    A tensor keeps its device, unless it is asked for in float64 and the device has none. Python's
    floats take torch's default type.
    """
    numbers = read(name, value, dtype)
    if dtype is None and not numbers.is_typed and numbers.values.is_floating_point():
        return read(name, numbers.values, torch.get_default_dtype()).values
    return numbers.values


def tensor_or_read(name: str, value: Any) -> Tensor:
    """For callers that check a tensor's values themselves."""
    return value if isinstance(value, Tensor) else as_tensor(name, value)


def as_float(tensor: Tensor) -> Tensor:
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def widened(tensor: Tensor) -> Tensor:
    """`tensor` in float32, unless it is already as precise."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def design_matrix(
    name: str, value: Any, design: Design, columns: int, dtype: torch.dtype | None = None
) -> Tensor:
    """Inputs as [n, columns]; a vector is one column."""
    inputs = design.matrix(name, value, dtype)
    if inputs.ndim == 1 and columns == 1:
        inputs = inputs[:, None]
    if inputs.ndim != 2 or inputs.shape[1] != columns:
        raise ValueError(f"{name} must have shape [n, {columns}], got {list(inputs.shape)}")
    return inputs


def response(value: Any, rows: int, dtype: torch.dtype | None = None) -> Tensor:
    y = as_tensor("y", value, dtype)
    if is_frame(value) and y.shape[1] == 1:
        y = y[:, 0]
    if y.shape != (rows,):
        hint = ": pass y[:, 0]" if y.shape == (rows, 1) else ""
        raise ValueError(
            f"y must have shape [{rows}], one value per row, got {list(y.shape)}{hint}"
        )
    return y


def element_names(name: str, shape: torch.Size) -> list[str]:
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(*shape)]


def device_of_distribution(distribution: Any) -> torch.device:
    """Where a torch distribution's parameters are, found without drawing from it."""
    for value in vars(distribution).values():
        if isinstance(value, Tensor):
            return value.device
        if isinstance(value, torch.distributions.Distribution):
            return device_of_distribution(value)
    return torch.device("cpu")


def is_autocasting(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """The user's autocast is meant for the network, and not for bdl's own arithmetic."""
    if not torch.amp.is_autocast_available(device.type):
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)
