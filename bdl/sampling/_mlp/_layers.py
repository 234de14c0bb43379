"""Takes a block of rows forward and back through the layers.

On the way back, a unit's line is overwritten with the derivative of the log-likelihood by that
unit's sum, which halves what has to stay in the cache. The products work on tiles of four units,
and of two at the end of a layer, whose sums stay in registers.
"""

from typing import Any, NamedTuple

from bdl._pointers import advance
from bdl.sampling._mlp._activations import activate
from bdl.sampling._mlp._format import RELU, ROWS, STRIP, Step
from bdl.sampling._mlp._vectors import (
    compiled,
    if_less,
    inlined,
    lanes,
    load,
    load_apart,
    store,
    zeros_like,
)

# What becomes of a product before it is stored.
_KEEP, _RECTIFY, _WHERE_POSITIVE, _TIMES_SLOPE = range(4)


class Memory(NamedTuple):
    """A worker's pointers."""

    lines: Any
    slopes: Any  # of the activations, laid out like the lines
    sums: Any  # for each slot a vector, whose lanes add up to the slot's derivative
    weights: Any  # each slot's value


@inlined
def _finish(finish: int, value: Any, target: Any, slopes: Any, at: int) -> None:
    if finish == _RECTIFY:
        value = if_less(value, 0.0, 0.0, value)
    elif finish == _WHERE_POSITIVE:
        value = if_less(0.0, load(target, at), value, 0.0)
    elif finish == _TIMES_SLOPE:
        value *= load(slopes, at)
    store(target, at, value)


@inlined
def _product_tile(
    is_full: bool, matrix: Any, depth: int, source: Any, target: Any, slopes: Any, finish: int
) -> None:
    weights, across, along = matrix
    first = second = third = fourth = zeros_like(source)
    for k in range(depth):
        x = load(source, k * ROWS)
        first += weights[k * along] * x
        second += weights[k * along + across] * x
        if is_full:
            third += weights[k * along + 2 * across] * x
            fourth += weights[k * along + 3 * across] * x
    _finish(finish, first, target, slopes, 0)
    _finish(finish, second, target, slopes, ROWS)
    if is_full:
        _finish(finish, third, target, slopes, 2 * ROWS)
        _finish(finish, fourth, target, slopes, 3 * ROWS)


@compiled
def _product(memory: Memory, matrix: Any, source: Any, target: Any, rows: int, finish: int) -> None:
    """Multiply lines by a matrix, to give other lines. Both are given as (first, count).

    The matrix is its first slot, the stride across the targets and the stride along the sources.
    """
    start, across, along = matrix
    (source_line, depth), (target_line, units) = source, target
    for row in range(0, rows, STRIP * lanes(memory.lines)):
        inputs = advance(memory.lines, source_line * ROWS + row)
        for unit in range(0, units, 4):
            tile = advance(memory.weights, start + unit * across), across, along
            at = (target_line + unit) * ROWS + row
            outputs, slopes = advance(memory.lines, at), advance(memory.slopes, at)
            if unit + 4 <= units:
                _product_tile(True, tile, depth, inputs, outputs, slopes, finish)
            else:
                _product_tile(False, tile, depth, inputs, outputs, slopes, finish)


@inlined
def _gradient_tile(
    is_full: bool, deltas: Any, source: Any, rows: int, sums: Any, stride: int
) -> None:
    """Here a strip holds the same rows of several source lines."""
    first = second = third = fourth = zeros_like(source)
    for vector in range(rows // lanes(source)):
        row = vector * lanes(source)
        x = load_apart(source, row, ROWS)
        first += load_apart(deltas, row, 0) * x
        second += load_apart(deltas, ROWS + row, 0) * x
        if is_full:
            third += load_apart(deltas, 2 * ROWS + row, 0) * x
            fourth += load_apart(deltas, 3 * ROWS + row, 0) * x
    store(sums, 0, load(sums, 0) + first)
    store(sums, stride, load(sums, stride) + second)
    if is_full:
        store(sums, 2 * stride, load(sums, 2 * stride) + third)
        store(sums, 3 * stride, load(sums, 3 * stride) + fourth)


@compiled
def add_weight_gradient(memory: Memory, step: Step, rows: int) -> None:
    width = lanes(memory.lines)
    for unit in range(0, step.units, 4):
        deltas = advance(memory.lines, (step.target + unit) * ROWS)
        # The padding of the matrix reads up to two lines too many, into sums that nobody uses.
        for column in range(0, step.stride, STRIP):
            source = advance(memory.lines, (step.source + column) * ROWS)
            sums = advance(memory.sums, (step.weights + unit * step.stride + column) * width)
            if unit + 4 <= step.units:
                _gradient_tile(True, deltas, source, rows, sums, step.stride * width)
            else:
                _gradient_tile(False, deltas, source, rows, sums, step.stride * width)


@inlined
def forward(memory: Memory, step: Step, rows: int, is_hidden: bool) -> None:
    finish = _RECTIFY if step.activation == RELU else _KEEP
    matrix = step.weights, step.stride, 1
    _product(memory, matrix, (step.source, step.fan_in), (step.target, step.units), rows, finish)
    if is_hidden and step.activation != RELU:
        at = step.target * ROWS
        values, slopes = advance(memory.lines, at), advance(memory.slopes, at)
        activate(step.activation, memory.weights[step.leak], values, slopes, step.units, rows)


@inlined
def backward(memory: Memory, step: Step, below: Step, rows: int) -> None:
    """Carry the derivatives from a layer's units to those of the layer below."""
    finish = _WHERE_POSITIVE if below.activation == RELU else _TIMES_SLOPE
    matrix = step.weights, 1, step.stride
    _product(memory, matrix, (step.target, step.units), (below.target, below.units), rows, finish)
