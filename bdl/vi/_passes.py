"""Says where `MeanField`'s kernels can replace tensor operations, and calls them."""

import functools
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from bdl import _numba

Row = Sequence[Any]  # tensors, of which all but the first may be None

# With fewer weights, a step saves too little to repay importing numba and compiling.
_LEAST_WEIGHTS = 100_000
_PLAIN = (Tensor, nn.Parameter)
_CHANNELS_LAST = {4: torch.channels_last, 5: torch.channels_last_3d}


def is_transformed() -> bool:
    """Whether the compiler, `torch.func` or forward mode is at work. They need plain operations."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
    )


def are_worthwhile(weights: Iterable[Tensor]) -> bool:
    """Whether a model with these random weights should use kernels, for the tensors that fit."""
    if is_transformed() or not _numba.is_enabled():
        return False
    return sum(weight.numel() for weight in weights) >= _LEAST_WEIGHTS


def _is_recorded() -> bool:
    """Whether something must see every operation, as a tracer or a selective checkpoint does."""
    return is_transformed() or torch._C._len_torch_dispatch_stack() > 0 or torch._C._is_tracing()


def _walk_together(row: Row, dtype: torch.dtype) -> bool:
    shape, order = None, torch.contiguous_format
    for tensor in row:
        if tensor is None:
            continue
        # Sparse tensors have no storage, and neither have batches of gradients.
        if type(tensor) not in _PLAIN or not tensor.is_cpu or not torch._C._has_storage(tensor):
            return False
        if shape is None:
            shape = tensor.shape
            if not tensor.is_contiguous():
                order = _CHANNELS_LAST.get(len(shape), order)
        is_alike = tensor.dtype is dtype and tensor.shape == shape
        if not (is_alike and tensor.is_contiguous(memory_format=order)):
            return False
    return True


def fit(rows: Sequence[Row]) -> bool:
    """Whether one kernel can walk through the memory of each row's tensors, side by side."""
    dtype = rows[0][0].dtype
    if dtype not in (torch.float32, torch.float64) or _is_recorded():
        return False
    return all(_walk_together(row, dtype) for row in rows)


def can_read(number: Tensor) -> bool:
    """Whether a backward pass can take its incoming gradient as a Python number."""
    return not torch.is_grad_enabled() and fit([(number,)])


@functools.cache
def _kernels() -> ModuleType:
    from bdl.vi import _kernels  # other models never import numba

    return _kernels


def run(name: str, rows: Sequence[Row], numbers: tuple[float, float] = (0, 0)) -> float:
    """Run a pass of `_kernels` on rows that `fit`."""
    return _kernels().run(name, rows, numbers)
