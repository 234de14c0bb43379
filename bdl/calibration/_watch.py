"""Notices that a posterior is no longer the one that was calibrated."""

import hashlib
from typing import Any

import torch
from torch import Tensor

from bdl._nested import map_tensors
from bdl.ensemble import Ensemble

_VALUES_READ = 1024  # of each tensor
_NOTES = ("distortions", "verdict", "settings")  # of an ensemble, which no prediction reads


def digests(posterior: object) -> dict[str, str]:
    """One of the `state_dict`, or else one for each attribute that is public or has a state."""
    parts = {"": posterior} if _has_state(posterior) else getattr(posterior, "__dict__", {})
    return {
        name: _digest(part)
        for name, part in parts.items()
        if _has_state(part) or not name.startswith("_")
    }


def _has_state(item: object) -> bool:
    return callable(getattr(item, "state_dict", None)) and not isinstance(item, type)


def _digest(part: object) -> str:
    return hashlib.sha256(repr(_described(part)).encode()).hexdigest()


def _described(value: object) -> object:
    return map_tensors(_excerpt, value, _described_object)


def _described_object(item: Any) -> object:
    if isinstance(item, str | int | float):
        return item
    if not _has_state(item):
        return None
    state = item.state_dict()
    if isinstance(item, Ensemble):
        state = {key: value for key, value in state.items() if key not in _NOTES}
    return _described(state)


def _excerpt(tensor: Tensor) -> tuple[list[int], bytes]:
    """Evenly spaced values, which stay the same on another device or in a wider dtype."""
    if tensor.layout is not torch.strided or tensor.is_quantized or tensor.is_meta:
        return list(tensor.shape), b""
    stride = tensor.numel() // _VALUES_READ | 1  # an even one might stay in a few columns
    values = tensor.detach().reshape(-1)[::stride].cpu().to(torch.complex128)
    return list(tensor.shape), hashlib.sha256(values.numpy().tobytes()).digest()
