"""Where tensors go. Apple's GPUs have no float64, so work that needs it goes to the CPU."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

CPU = torch.device("cpu")


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def float64_device(device: torch.device) -> torch.device:
    """Where the tensors of `device` are worked on in float64."""
    return device if has_float64(device) else CPU


def precise(tensor: Tensor) -> Tensor:
    """`tensor` in float64, on its own device if that has the type, and on the CPU otherwise."""
    # Two steps, because a single `to` would convert on the device.
    return tensor.to(float64_device(tensor.device)).double()


def finest_dtype(device: torch.device) -> torch.dtype:
    """The most precise type for work that is too large or too frequent to leave the device."""
    return torch.float64 if has_float64(device) else torch.float32


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor` on `device`, rounded to float32 if it is float64 and the device has none."""
    if tensor.dtype is torch.float64:
        tensor = tensor.to(finest_dtype(device))
    return tensor.to(device)


def first_accelerator(values: Iterable[Any]) -> torch.device | None:
    """The device of the first of `values` that is a tensor and not on the CPU."""
    return next((v.device for v in values if isinstance(v, Tensor) and not v.is_cpu), None)


def device_of_data(value: Any) -> torch.device:
    """The device of a tensor or of a list of tensors. Other data are on the CPU."""
    return first_accelerator(value[:1] if isinstance(value, list | tuple) else [value]) or CPU
