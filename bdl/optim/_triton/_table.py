"""The host's side of a launch: the table that describes tensors to a kernel."""

import contextlib
from typing import Any

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from bdl.optim._bundle import Bundle
from bdl.optim._normals import BLOCK
from bdl.optim._triton import _kernels, _memory

_DTYPES = {
    torch.float32: tl.float32,
    torch.float64: tl.float64,
    torch.float16: tl.float16,
    torch.bfloat16: tl.int16,
}
_LISTS = {
    _memory.WEIGHT.value: "weights",
    _memory.GRAD.value: "grads",
    _memory.ERROR.value: "rounding_errors",
    _memory.MOMENTUM.value: "momenta",
    _memory.PRIOR_MEAN.value: "prior_means",
    _memory.METRIC.value: "metrics",
    _memory.METRIC_SLOPE.value: "metric_slopes",
    _memory.PREVIOUS_GRAD.value: "previous_grads",
}


def start(kernel: Any, grid: tuple[int, ...], *args: Any, **constants: Any) -> None:
    """Launch a kernel on the device of its first argument, in that device's current stream."""
    device = args[0].device
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernel[grid](*args, **constants)


def upload(rows: np.ndarray, device: torch.device) -> Tensor:
    """A copy on the device. From pinned memory, the host need not wait for it."""
    table = torch.from_numpy(rows)
    return (
        table.clone() if device.type == "cpu" else table.pin_memory().to(device, non_blocking=True)
    )


class Table:
    """The tensors of a bundle whose weights have one dtype. One launch covers them all."""

    def __init__(self, bundle: Bundle, dtype: torch.dtype) -> None:
        self._places = [i for i, weight in enumerate(bundle.weights) if weight.dtype is dtype]
        self._device, self._dtype = bundle.weights[0].device, bundle.dtype
        self._types = {"real": _DTYPES[bundle.dtype], "stored": _DTYPES[dtype]}
        sizes = np.array([bundle.weights[place].numel() for place in self._places], np.int64)
        self._rows = rows = np.zeros((len(sizes) + 1, _memory.NUM_COLUMNS), np.int64)
        rows[:-1, _memory.SIZE.value], rows[:-1, _memory.PLACE.value] = sizes, self._places
        rows[:-1, _memory.STREAM.value] = [bundle.streams[place] for place in self._places]
        rows[1:, _memory.FIRST_BLOCK.value] = np.cumsum(-(-sizes // BLOCK))
        self._num_blocks = int(rows[-1, _memory.FIRST_BLOCK.value])
        self._addresses: dict[int, list[int]] = {}

    def point_at(self, bundle: Bundle) -> None:
        """Bring the device's table up to date. Most steps find every tensor where it was."""
        has_changed = False
        for column, name in _LISTS.items():
            if tensors := getattr(bundle, name):
                own = (tensors[place] for place in self._places)
                addresses = [0 if tensor is None else tensor.data_ptr() for tensor in own]
                if addresses != self._addresses.get(column):
                    self._rows[:-1, column] = self._addresses[column] = addresses
                    has_changed = True
        if has_changed:
            offsets = self._rows[:, : _memory.NUM_ADDRESSES] % _memory.ALIGNMENT.value
            self._rows[:, _memory.IS_ALIGNED.value] = ~offsets.any(1)
            self._table = upload(self._rows, self._device)

    def run(self, kernel: Any, *args: Any, sums: Tensor | None, **constants: Any) -> None:
        """Run a kernel on every block, and write these tensors' rows of `sums`."""
        num_tensors, partial_sums = len(self._places), None
        if sums is not None:
            partial_sums = sums.new_empty(self._num_blocks, sums.shape[1])
        args = self._table, num_tensors, *args, partial_sums
        start(kernel, (self._num_blocks,), *args, **constants, **self._types)
        if sums is not None:
            width = sums.shape[1]
            start(
                _kernels.add_up, (num_tensors, width), self._table, partial_sums, sums, width=width
            )
