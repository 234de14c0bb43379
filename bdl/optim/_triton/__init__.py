"""The CUDA back end. One launch updates a batch, and a small second one adds up its sums.

Nothing is read back from the device, and nothing of a weight's size is allocated.
"""

from array import array
from typing import Any

import torch
import triton
from torch import Tensor

from bdl.optim._batch import Batch
from bdl.optim._triton import _kernels
from bdl.optim._triton._table import Table
from bdl.optim._triton._translation import translate


def is_interpreted() -> bool:
    """Whether the kernels run in Python on CPU memory, as they do under TRITON_INTERPRET=1."""
    return not isinstance(_kernels.update, triton.JITFunction)


def _bits(batch: Batch, *numbers: float) -> list[int]:
    real, integer = "dq" if batch.dtype is torch.float64 else "fi"
    return array(integer, array(real, numbers).tobytes()).tolist()


def _run(kernel: Any, batch: Batch, *args: Any, num_sums: int, **constants: Any) -> Any:
    """Run a kernel on the whole batch. Return its sums, [tensor, num_sums], if it has any."""
    if batch.job is None:
        dtypes = dict.fromkeys(weight.dtype for weight in batch.weights)
        batch.job = [Table(batch, dtype) for dtype in dtypes]
    shape = len(batch.weights), num_sums
    sums = batch.weights[0].new_empty(shape, dtype=batch.dtype) if num_sums else None
    for table in batch.job:
        table.point_at(batch)
        table.run(kernel, *args, sums=sums, **constants)
    return sums


def reduce(batch: Batch, metrics: list[Tensor]) -> Tensor:
    return _run(
        _kernels.measure,
        batch,
        *_bits(batch, batch.coefficients.weight_decay),
        batch.learning if metrics else None,
        num_sums=3,
        has_metric=bool(metrics),
        centred=batch.rule.centred,
    )


def track_squares(batch: Batch, decay: float) -> Tensor:
    return _run(_kernels.track_squares, batch, *_bits(batch, decay, 1 - decay), num_sums=1).sum()


def apply(batch: Batch) -> list[Tensor]:
    rule, k = batch.rule, batch.coefficients
    energy = _run(
        _kernels.update,
        batch,
        batch.key,
        *_bits(batch, k.step, k.noise, k.weight_decay, k.tau, k.carry, k.damping),
        batch.scales if rule.scaled else None,
        batch.damping if rule.thermostat else None,
        batch.learning,
        num_sums=int(rule.thermostat),
        rule=translate(rule.update),
        has_momentum=rule.momentum,
        has_metric=bool(batch.metrics),
        has_slope=bool(batch.metric_slopes),
        centred=rule.centred,
    )
    # Autograd must learn of writes through raw pointers, or a stale graph would go unnoticed.
    torch.autograd.graph.increment_version(batch.weights)
    if rule.thermostat:
        batch.energy = energy[:, 0]
    return batch.diverged()
