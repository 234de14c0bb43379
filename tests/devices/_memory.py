"""Which tensors are on the stand-in device. The mark is on the storage, so views share it."""

import torch
from torch import Tensor
from torch._C import _functorch


def tensors_in(values):
    """The tensors among `values`, and in the lists and tuples that they hold."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors_in(value)
    return found


def _storage(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage() if torch._C._has_storage(tensor) else None


def is_resident(tensor):
    return hasattr(_storage(tensor), "on_stand_in")


def make_resident(result):
    for tensor in tensors_in([result]):
        if (storage := _storage(tensor)) is not None:
            storage.on_stand_in = True
