"""Measures gradients for the look for clipping: Σ|g|ᵖ for each order p, then the largest |g|."""

import sys
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdl.optim import _layout

ORDERS = np.array([1, 1.5, 2, 3, 4])
PEAK = len(ORDERS)  # the column of the largest magnitude

_ALONE_FROM = 2**10  # values; on the CPU, torch's norms of more are slow and too coarse
_COMPILED_FROM = 2**16  # a smaller model does not repay the compiling
_CHUNK = 2**15  # bounds the temporaries


def _together(grads: list[Tensor]) -> tuple[Tensor, ...]:
    """A row for each gradient of one device and dtype. Norms need no temporaries."""
    dtype, columns = _layout.state_dtype(grads[0]), []
    for order in [*ORDERS.tolist(), np.inf]:
        norms = torch.stack(torch._foreach_norm(grads, order, dtype=dtype))
        columns.append(norms if order == np.inf else norms**order)
    return torch.stack(columns, 1).unbind()


def _on_host(grad: Tensor) -> Tensor:
    # Neither numba nor NumPy starts threads, which would hang in a forked worker.
    flat, dtype = grad.reshape(-1), _layout.state_dtype(grad)
    if len(flat) >= _COMPILED_FROM and "bdl.optim._fused" in sys.modules:
        from bdl.optim import _powers  # only where the steps themselves use numba

        return torch.from_numpy(_powers.sums_and_peak(flat.to(dtype).contiguous().numpy()))
    rows = []
    for chunk in flat.split(_CHUNK):
        size = abs(chunk.to(dtype).numpy())
        square = size * size
        powers = size, size * np.sqrt(size), square, square * size, square * square
        rows.append([*(power.sum() for power in powers), size.max()])
    table = torch.from_numpy(np.array(rows))
    return torch.cat([table[:, :PEAK].sum(0), table[:, PEAK:].amax(0)])


def measure(params: list[Tensor]) -> list[Tensor | None]:
    """The sizes of each parameter's gradient, on its device, or `None` where it has none."""
    rows: list[Any] = [None] * len(params)
    kinds: defaultdict[tuple[torch.device, torch.dtype], dict[int, Tensor]] = defaultdict(dict)
    for index, param in enumerate(params):
        if param.grad is None:
            continue
        grad = _layout.local(param.grad).detach()
        if grad.is_cpu and type(grad) is Tensor and grad.numel() >= _ALONE_FROM:
            with np.errstate(all="ignore"):
                rows[index] = _on_host(grad)
        else:
            kinds[grad.device, grad.dtype][index] = grad if grad.numel() else grad.new_zeros(1)
    for grads in kinds.values():
        for index, row in zip(grads, _together(list(grads.values())), strict=True):
            rows[index] = row
    for param, row in zip(params, rows, strict=True):
        if row is not None and _layout.is_sharded(param):
            _layout.sum_over_shards(param, row[:PEAK])
    return rows
