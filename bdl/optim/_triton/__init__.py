"""The CUDA back end. One launch updates a bundle, and a small second one adds up its sums.

Nothing is read back from the device, and nothing of a weight's size is allocated.
"""

from array import array
from typing import Any

import torch
import triton
from torch import Tensor

from bdl.optim._bundle import Bundle
from bdl.optim._triton import _kernels
from bdl.optim._triton._table import Table
from bdl.optim._triton._translation import translate


def is_interpreted() -> bool:
    """Whether the kernels run in Python on CPU memory, as they do under TRITON_INTERPRET=1."""
    return not isinstance(_kernels.update, triton.JITFunction)


def _bits(bundle: Bundle, *numbers: float) -> list[int]:
    real, integer = "dq" if bundle.dtype is torch.float64 else "fi"
    return array(integer, array(real, numbers).tobytes()).tolist()


def _run(kernel: Any, bundle: Bundle, *args: Any, num_sums: int, **constants: Any) -> Any:
    """Run a kernel on the whole bundle. Return its sums, [tensor, num_sums], if it has any."""
    if bundle.job is None:
        dtypes = dict.fromkeys(weight.dtype for weight in bundle.weights)
        bundle.job = [Table(bundle, dtype) for dtype in dtypes]
    shape = len(bundle.weights), num_sums
    sums = bundle.weights[0].new_empty(shape, dtype=bundle.dtype) if num_sums else None
    for table in bundle.job:
        table.point_at(bundle)
        table.run(kernel, *args, sums=sums, **constants)
    return sums


def reduce(bundle: Bundle, metrics: list[Tensor]) -> Tensor:
    return _run(
        _kernels.measure,
        bundle,
        *_bits(bundle, bundle.coefficients.weight_decay),
        bundle.learning if metrics else None,
        num_sums=3,
        has_metric=bool(metrics),
        centred=bundle.rule.centred,
    )


def track_squares(bundle: Bundle, decay: float) -> Tensor:
    return _run(_kernels.track_squares, bundle, *_bits(bundle, decay, 1 - decay), num_sums=1).sum()


def apply(bundle: Bundle) -> list[Tensor]:
    rule, k = bundle.rule, bundle.coefficients
    energy = _run(
        _kernels.update,
        bundle,
        bundle.key,
        *_bits(bundle, k.step, k.noise, k.weight_decay, k.tau, k.carry, k.damping),
        bundle.scales if rule.scaled else None,
        bundle.damping if rule.thermostat else None,
        bundle.learning,
        num_sums=int(rule.thermostat),
        rule=translate(rule.update),
        has_momentum=rule.momentum,
        has_metric=bool(bundle.metrics),
        has_slope=bool(bundle.metric_slopes),
        centred=rule.centred,
    )
    # Autograd must learn of writes through raw pointers, or a stale graph would go unnoticed.
    torch.autograd.graph.increment_version(bundle.weights)
    if rule.thermostat:
        bundle.energy = energy[:, 0]
    return bundle.diverged()
