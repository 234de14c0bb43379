"""Compiles a rule into a C function that draws the noise and updates the weights in one pass.

The function takes the address of a job: an int64 table with a header row, then a row per tensor.
Every thread calls it with the same job and claims chunks until none is left. Nothing depends on
which thread takes which chunk, so the thread count cannot change the result.
"""

import functools
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload, register_jitable
from numba.np.unsafe.ndarray import to_fixed_tuple

from bdl._numba import cached, source_digest
from bdl._pointers import claim, pointer_to, prefetch
from bdl.optim import _normals, _philox, _rules
from bdl.optim._normals import BLOCK
from bdl.optim._philox import RUN, fill_bits, make_normal
from bdl.optim._rules import Coefficients, Rule

CHUNK = 16 * BLOCK
COLUMNS = 10
NEXT_CHUNK, NUM_CHUNKS, NUM_TENSORS, KEY, COEFFICIENTS = range(5)
DAMPING, SCALES, ENERGY, NUM_DIVERGED = range(5, 9)
WEIGHT, GRAD, MOMENTUM, METRIC, METRIC_SLOPE, PRIOR_MEAN = range(6)
SIZE, STREAM, FIRST_CHUNK, DIVERGED = range(6, COLUMNS)

_CACHE_LINE = 64  # bytes
_NUM_COEFFICIENTS = len(Coefficients._fields)


@overload(_rules.sqrt)
def _scalar_sqrt(value):  # type: ignore[no-untyped-def]  # numba compares the two signatures
    return lambda value: np.sqrt(value)


@register_jitable(forceinline=True)
def _block_of(address: Any, start: int, default: Any) -> Any:
    """The block of a tensor that begins at element `start`, or `default` if there is no tensor."""
    address = address + start * default.itemsize if address else np.int64(default.ctypes.data)
    return pointer_to(address, default.dtype.type)


@register_jitable(forceinline=True)
def _fetch(row: Any, first_byte: int, length: int) -> None:
    for column in range(WEIGHT, PRIOR_MEAN + 1):
        if row[column]:
            for byte in range(0, length, _CACHE_LINE):
                prefetch(row[column] + first_byte + byte)


@register_jitable(fastmath={"reassoc"})
def _total(values: Any, size: int) -> Any:
    # Kept apart from the update, whose scalar and vector versions must round alike.
    total = values.dtype.type(0)
    for i in range(size):
        total += values[i]
    return total


@functools.cache
def compile_rule(rule: Rule, dtype_name: str) -> Any:
    update = register_jitable(error_model="numpy", forceinline=True)(rule.update)
    has_momentum, has_thermostat = rule.momentum, rule.thermostat
    is_scaled, is_centred = rule.scaled, rule.centred
    real = np.dtype(dtype_name).type
    largest, itemsize = np.finfo(real).max, np.dtype(real).itemsize

    def work(address: Any) -> None:
        header = numba.carray(address, COLUMNS)
        rows = numba.carray(address, (header[NUM_TENSORS] + 1, COLUMNS))[1:]
        values = numba.carray(pointer_to(header[COEFFICIENTS], real), _NUM_COEFFICIENTS)
        k = Coefficients(*to_fixed_tuple(values, _NUM_COEFFICIENTS))
        noise = np.zeros(BLOCK, np.float32)
        zeros = np.zeros(BLOCK, real)
        squares = np.empty(BLOCK, real)
        tensor = 0
        while True:
            chunk = claim(address, NEXT_CHUNK)
            if chunk >= header[NUM_CHUNKS]:
                break
            while tensor + 1 < len(rows) and rows[tensor + 1, FIRST_CHUNK] <= chunk:
                tensor += 1
            row = rows[tensor]
            if has_thermostat:
                damping = pointer_to(header[DAMPING], real)[tensor]
                k = Coefficients(
                    k.step, k.noise, k.weight_decay, k.tau, k.carry, damping, k.one, k.half
                )
            if is_scaled:
                scale = pointer_to(header[SCALES], real)[tensor]
            first = (chunk - row[FIRST_CHUNK]) * CHUNK
            energy, diverged = 0.0, False
            for start in range(first, min(first + CHUNK, row[SIZE]), BLOCK):
                size = min(BLOCK, row[SIZE] - start)
                if k.noise != 0:
                    runs = fill_bits(noise, header[KEY], row[STREAM], start // BLOCK, size)
                    for run in range(runs):
                        # The block is fetched from memory while its noise is being computed.
                        _fetch(row, (start + 2 * RUN * run) * itemsize, 2 * RUN * itemsize)
                        make_normal(noise, run)
                x, g = _block_of(row[WEIGHT], start, zeros), _block_of(row[GRAD], start, zeros)
                u, m = _block_of(row[MOMENTUM], start, zeros), _block_of(row[METRIC], start, zeros)
                dm = _block_of(row[METRIC_SLOPE], start, zeros)
                mean = _block_of(row[PRIOR_MEAN], start, zeros)
                for i in range(size):
                    offset = x[i] - mean[i] if is_centred else x[i]
                    gradient = g[i] + offset * k.weight_decay
                    if is_scaled:
                        move, new_u, kicked = update(
                            real(0), gradient * scale, u[i], m[i], dm[i] * scale, noise[i], k
                        )
                        new_x = x[i] + move * scale
                    else:
                        new_x, new_u, kicked = update(
                            x[i], gradient, u[i], m[i], dm[i], noise[i], k
                        )
                    x[i] = new_x
                    if has_momentum:
                        u[i] = new_u
                    if has_thermostat:
                        squares[i] = (kicked * kicked + new_u * new_u) * k.half
                    diverged |= not abs(new_x) <= largest
                if has_thermostat:
                    energy += _total(squares, size)
            if has_thermostat:
                pointer_to(header[ENERGY], np.float64)[chunk] = energy / row[SIZE]
            if diverged:
                row[DIVERGED] = 1
                claim(address, NUM_DIVERGED)

    compiler = functools.partial(numba.cfunc, types.void(types.CPointer(types.int64)))
    if rule.update is not getattr(_rules, rule.update.__name__, None):
        # Nothing can tell when a rule from elsewhere, or anything that it calls, has been edited.
        return compiler(error_model="numpy")(work)
    digest = source_digest(_normals.__file__, _philox.__file__, _rules.__file__)
    variant = f"{has_momentum:d}{has_thermostat:d}{is_scaled:d}{is_centred:d}_{dtype_name}"
    work.__qualname__ = f"{update.__name__}_{variant}_{digest}"
    return cached(compiler, work)


@functools.cache
def compile_sums(is_centred: bool) -> Any:
    """`Backend.reduce` for a table that holds five addresses and the size of each tensor."""

    def add_sums(table: Any, weight_decay: Any, sums: Any) -> None:
        zeros, ones = np.zeros(BLOCK, sums.dtype), np.ones(BLOCK, sums.dtype)
        for tensor in range(len(sums)):
            weight, grad, previous, metric, prior_mean, size = table[:, tensor]
            for start in range(0, size, BLOCK):
                x, g = _block_of(weight, start, zeros), _block_of(grad, start, zeros)
                before, m = _block_of(previous, start, zeros), _block_of(metric, start, ones)
                mean = _block_of(prior_mean, start, zeros)
                square = change = length = zeros[0]
                for i in range(min(BLOCK, size - start)):
                    offset = x[i] - mean[i] if is_centred else x[i]
                    gradient = g[i] + offset * weight_decay
                    difference = gradient - before[i]
                    square += m[i] * gradient * gradient
                    change += m[i] * difference * difference
                    length += offset * offset
                    before[i] = gradient
                sums[tensor, 0] += square
                sums[tensor, 1] += change
                sums[tensor, 2] += length

    add_sums.__qualname__ = f"sums_{is_centred:d}_{source_digest()}"
    return cached(numba.njit, add_sums, fastmath={"reassoc"})
