"""The Triton kernels. Each program handles one block, and sums go through one value per block.

No kernel adds atomically, so a step gives the same bits every time. `real` is the working dtype and
`stored` that of the weights and gradients.
"""

from typing import Any

import triton
import triton.language as tl

from bdl.optim._rules import Coefficients
from bdl.optim._triton._memory import (
    ERROR,
    FIRST_BLOCK,
    GRAD,
    METRIC,
    METRIC_SLOPE,
    MOMENTUM,
    PLACE,
    PREVIOUS_GRAD,
    PRIOR_MEAN,
    ROW,
    SIZE,
    STREAM,
    WEIGHT,
    locate,
    read,
    rounded,
    total,
    widened,
    write,
)
from bdl.optim._triton._noise import BLOCK, normals


def _kernel(function: Any) -> Any:
    """Triton would compile anew for an argument that happens to be 1, or a multiple of 16."""
    hints = function.__annotations__.items()
    varying = [name for name, hint in hints if name != "return" and hint is not tl.constexpr]
    return triton.jit(function, do_not_specialize=varying, do_not_specialize_on_alignment=varying)


@triton.jit
def _number(bits: tl.tensor, real: tl.constexpr) -> tl.tensor:
    """A number that was passed as its bits, since Triton may round a Python float to float32."""
    if real == tl.float64:
        return bits.to(tl.int64).to(real, bitcast=True)
    else:
        return bits.to(tl.int32).to(real, bitcast=True)


@triton.jit
def _weight_and_gradient(
    place: tl.tuple,
    weight_decay: tl.tensor,
    real: tl.constexpr,
    stored: tl.constexpr,
    centred: tl.constexpr,
) -> tl.tuple:
    """The exact weight, its offset from the prior's mean, and the gradient with the prior's."""
    x, g = widened(read(place, WEIGHT, stored)), widened(read(place, GRAD, stored))
    if stored != real:
        x += read(place, ERROR, real)
    offset = x
    if centred:
        offset = x - read(place, PRIOR_MEAN, real)
    return x, offset, g + offset * weight_decay


@triton.jit
def _metric(place: tl.tuple, learning: tl.tensor, real: tl.constexpr) -> tl.tensor:
    """The inverse metric. While it is learned, its buffer holds mean squared gradients."""
    m = read(place, METRIC, real)
    if learning is not None:
        m = 1 / (tl.sqrt(m) * tl.load(learning) + tl.load(learning + 1))
    return m


@_kernel
def update(
    table: tl.tensor,
    num_tensors: tl.int64,
    key: tl.int64,
    step: tl.int64,
    noise: tl.int64,
    weight_decay: tl.int64,
    tau: tl.int64,
    carry: tl.int64,
    damping: tl.int64,
    scales: tl.tensor,
    dampings: tl.tensor,
    learning: tl.tensor,
    partial_sums: tl.tensor,
    rule: tl.constexpr,
    has_momentum: tl.constexpr,
    has_metric: tl.constexpr,
    has_slope: tl.constexpr,
    centred: tl.constexpr,
    real: tl.constexpr,
    stored: tl.constexpr,
) -> None:
    """`Backend.apply`. Vectors that the rule has no use for are `None`."""
    place = locate(table, num_tensors)
    row, block = place[0], place[1]
    one = tl.full([], 1, real)
    own_damping = _number(damping, real)
    if dampings is not None:
        own_damping = tl.load(dampings + tl.load(row + PLACE))
    k = Coefficients(
        _number(step, real),
        _number(noise, real),
        _number(weight_decay, real),
        _number(tau, real),
        _number(carry, real),
        own_damping,
        one,
        one / 2,
    )

    zeros = tl.full([BLOCK], 0, real)
    u, m, dm = zeros, zeros, zeros
    x, _, g = _weight_and_gradient(place, k.weight_decay, real, stored, centred)
    if has_momentum:
        u = read(place, MOMENTUM, real)
    if has_metric:
        m = _metric(place, learning, real)
    if has_slope:
        dm = read(place, METRIC_SLOPE, real)
    xi = normals(key, tl.load(row + STREAM), block).to(real)

    if scales is not None:
        scale = tl.load(scales + tl.load(row + PLACE))
        move, u, kicked = rule(zeros, g * scale, u, m, dm * scale, xi, k)
        x += move * scale
    else:
        x, u, kicked = rule(x, g, u, m, dm, xi, k)

    kept = rounded(x, stored)
    write(place, WEIGHT, kept)
    if stored != real:
        write(place, ERROR, x - widened(kept))
    if has_momentum:
        write(place, MOMENTUM, u)
    if partial_sums is not None:
        energy = total(place, kicked * kicked + u * u) / (2 * tl.load(row + SIZE)).to(real)
        tl.store(partial_sums + tl.program_id(0), energy)


@_kernel
def measure(
    table: tl.tensor,
    num_tensors: tl.int64,
    weight_decay: tl.int64,
    learning: tl.tensor,
    partial_sums: tl.tensor,
    has_metric: tl.constexpr,
    centred: tl.constexpr,
    real: tl.constexpr,
    stored: tl.constexpr,
) -> None:
    """`Backend.reduce`."""
    place = locate(table, num_tensors)
    _, offset, g = _weight_and_gradient(place, _number(weight_decay, real), real, stored, centred)
    change = g - read(place, PREVIOUS_GRAD, real)
    m = tl.full([BLOCK], 1, real)
    if has_metric:
        m = _metric(place, learning, real)
    own_sums = partial_sums + tl.program_id(0).to(tl.int64) * 3
    tl.store(own_sums, total(place, m * g * g))
    tl.store(own_sums + 1, total(place, m * change * change))
    tl.store(own_sums + 2, total(place, offset * offset))
    # Only now, since the sums have made every thread finish reading what this overwrites.
    write(place, PREVIOUS_GRAD, g)


@_kernel
def track_squares(
    table: tl.tensor,
    num_tensors: tl.int64,
    decay: tl.int64,
    rate: tl.int64,
    partial_sums: tl.tensor,
    real: tl.constexpr,
    stored: tl.constexpr,
) -> None:
    """Renew the running mean of the squared gradient, and sum its roots."""
    place = locate(table, num_tensors)
    g = widened(read(place, GRAD, stored))
    square = read(place, METRIC, real) * _number(decay, real) + g * g * _number(rate, real)
    write(place, METRIC, square)
    tl.store(partial_sums + tl.program_id(0), total(place, tl.sqrt(square)))


@_kernel
def add_up(table: tl.tensor, partial_sums: tl.tensor, sums: tl.tensor, width: tl.constexpr) -> None:
    """From [block, width] to [tensor, width], with one program for each of the latter."""
    row, column = table + tl.program_id(0) * ROW, tl.program_id(1)
    first, end = tl.load(row + FIRST_BLOCK), tl.load(row + ROW + FIRST_BLOCK)
    lanes = tl.full([BLOCK], 0, sums.dtype.element_ty)
    while first < end:
        blocks = first + tl.arange(0, BLOCK)
        lanes += tl.load(partial_sums + blocks * width + column, blocks < end, 0)
        first += BLOCK
    tl.store(sums + tl.load(row + PLACE) * width + column, tl.sum(lanes, 0))
