"""Data as users give them: tensors, NumPy arrays, lists and numbers."""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdl._devices import precise


def as_tensor(name: str, value: Any, dtype: torch.dtype | None = None) -> Tensor:
    """`value` as a real tensor with no NaN or infinity.

    A tensor keeps its device, unless it is asked for in float64 and the device has none.
    """
    try:
        if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
            value = torch.stack([torch.as_tensor(item) for item in value])
        first = value[0] if isinstance(value, list | tuple) and value else value
        if hasattr(first, "__array__") and not isinstance(first, Tensor):
            # A copy: torch refuses reversed views, and warns of read-only ones.
            value = torch.from_numpy(np.array(value))
        if isinstance(value, Tensor) and value.is_complex():
            raise TypeError("they are complex")
        if isinstance(value, Tensor) and dtype is torch.float64:
            value = precise(value)
        tensor = torch.as_tensor(value, dtype=dtype).detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers ({error})") from None
    # The sum is the quick test; only overflow or a bad value makes it fail.
    if not tensor.sum().isfinite() and not (finite := tensor.isfinite()).all():
        where = f" at index {(~finite).nonzero()[0].tolist()}" if tensor.ndim else ""
        raise ValueError(f"{name} holds NaN or infinity{where}: remove or impute such values")
    return tensor


def as_float(tensor: Tensor) -> Tensor:
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def widened(tensor: Tensor) -> Tensor:
    """`tensor` in float32, unless it is already as precise."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def design_matrix(name: str, value: Any, columns: int, dtype: torch.dtype | None = None) -> Tensor:
    """Inputs as [n, columns]; a vector is one column."""
    inputs = as_tensor(name, value, dtype)
    if inputs.ndim == 1 and columns == 1:
        inputs = inputs[:, None]
    if inputs.ndim != 2 or inputs.shape[1] != columns:
        raise ValueError(f"{name} must have shape [n, {columns}], got {list(inputs.shape)}")
    return inputs


def response(value: Any, rows: int, dtype: torch.dtype | None = None) -> Tensor:
    y = as_tensor("y", value, dtype)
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
