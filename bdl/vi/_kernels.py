"""`MeanField`'s passes over its tensors, each compiled into one vectorised loop.

A pass is written for entry `i` of a row of tensors. Threads claim chunks of the rows until none is
left, and sums are kept by chunk, so the thread count cannot change the result.
"""

import functools
import math
from array import array
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload, register_jitable

from bdl import _threads
from bdl._numba import cached, source_digest
from bdl._pointers import claim, pointer_to

_CHUNK = 8192
_SUM_LENGTH = 512  # longer sums are taken in float64
_PARALLEL_FROM = 4 * _CHUNK  # less is done before a second thread wakes

# A job is a table of int64: a header, then for each row its size and its tensors' addresses.
# The values are in float64: the pass's two numbers, then a sum for each chunk.
_NEXT_CHUNK, _NUM_CHUNKS, _VALUES = range(3)
_WIDTH = 6

# LLVM may fuse a product with a sum, but may neither reorder sums nor assume finite values.
_INLINED = {"forceinline": True, "fastmath": {"contract"}, "error_model": "numpy"}
_inlined = register_jitable(**_INLINED)


@_inlined
def _entries(address: Any, start: int, zeros: Any, real: Any) -> Any:
    """A tensor's entries from `start` on, or `zeros` if there is no tensor."""
    address = address + start * zeros.itemsize if address else np.int64(zeros.ctypes.data)
    return pointer_to(address, real)


@intrinsic
def _mantissa_to_exponent(typing_context: Any, x: Any) -> Any:
    """The number whose exponent field is the lowest bits of x."""
    integer, length = ir.IntType(x.bitwidth), np.finfo(x.name).nmant

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.shl(builder.bitcast(args[0], integer), integer(length))
        return builder.bitcast(bits, args[0].type)

    return x(x), generate


@intrinsic
def _clamped(typing_context: Any, x: Any, low: Any, high: Any) -> Any:
    """NaN stays NaN. There is no branch, which could keep a loop from being vectorised."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, low, high = args
        x = builder.select(builder.fcmp_ordered(">", low, x), low, x)
        return builder.select(builder.fcmp_ordered("<", high, x), high, x)

    return x(x, x, x), generate


def _exp(x: float) -> float:
    return math.exp(x)


@overload(_exp, jit_options=_INLINED)
def _vectorisable_exp(x):  # type: ignore[no-untyped-def]  # numba compares the two signatures
    """libm's takes one entry at a time. This one passes NaN on, and gives 0 for a denormal."""
    real, degree = (np.float32, 6) if x == types.float32 else (np.float64, 12)
    series = tuple(real(1 / math.factorial(power)) for power in range(degree, -1, -1))
    bias, log_2 = np.finfo(real).maxexp - 1, math.log(2)
    lowest, highest = real(-bias * log_2), real((bias + 1) * log_2)  # which give 0 and infinity
    # Adding this rounds a number, and leaves the exponent field of 2^number in the lowest bits.
    rounder = real(1.5 * 2 ** np.finfo(real).nmant + bias)
    most, remainder = real(355 / 512), real(-2.1219444005469058e-4)  # of log 2, for exact products

    def exp(x):  # type: ignore[no-untyped-def]
        x = _clamped(x, lowest, highest)
        rounded = x * real(1 / log_2) + rounder
        twos = rounded - rounder
        rest = x - twos * most - twos * remainder
        result = series[0]
        for power in range(1, degree + 1):
            result = result * rest + series[power]
        return result * _mantissa_to_exponent(rounded)

    return exp


@intrinsic
def _half(typing_context: Any, x: Any) -> Any:
    """numba would compute `x / 2` in float64."""
    return x(x), lambda context, builder, signature, args: builder.fmul(args[0], args[0].type(0.5))


@_inlined
def variance(i: int, row: Any, numbers: Any) -> None:
    log_variance, result = row[:2]
    least, _ = numbers
    result[i] = _exp(log_variance[i]) + least


@_inlined
def weight(i: int, row: Any, numbers: Any) -> None:
    """Draw weights. The noise becomes their derivative by the log variance."""
    mean, log_variance, noise, result = row[:4]
    offset = noise[i] * _exp(_half(log_variance[i]))
    result[i] = mean[i] + offset
    noise[i] = _half(offset)


@_inlined
def output(i: int, row: Any, numbers: Any) -> None:
    """Draw a layer's outputs. Their variance is overwritten with their derivative by it."""
    mean, variance, noise, result = row[:4]
    std, z = np.sqrt(variance[i]), noise[i]
    result[i] = mean[i] + std * z
    variance[i] = _half(z) / std


@_inlined
def twice_kl(i: int, row: Any, numbers: Any) -> float:
    mean, log_variance, centre = row[:3]
    precision, constant = numbers
    offset = mean[i] - centre[i]
    return (_exp(log_variance[i]) + offset * offset) * precision - (log_variance[i] - constant)


@_inlined
def kl_gradients(i: int, row: Any, numbers: Any) -> None:
    mean, log_variance, centre, by_mean, by_log_variance = row
    factor, over_prior = numbers
    by_log_variance[i] = _half(_exp(log_variance[i]) * over_prior - factor)
    by_mean[i] = (mean[i] - centre[i]) * over_prior


@_inlined
def chain_rule(i: int, row: Any, numbers: Any) -> None:
    """Turn a gradient by the variance into that by its logarithm."""
    _, log_variance, _, _, gradient = row
    gradient[i] *= _exp(log_variance[i])


@_inlined
def chain_rule_and_kl(i: int, row: Any, numbers: Any) -> None:
    """`chain_rule`, with `kl_gradients` added to both gradients."""
    mean, log_variance, centre, by_mean, gradient = row
    factor, over_prior = numbers
    gradient[i] = (gradient[i] + _half(over_prior)) * _exp(log_variance[i]) - _half(factor)
    by_mean[i] += (mean[i] - centre[i]) * over_prior


@register_jitable(**_INLINED | {"fastmath": {"reassoc"}})
def _total(row: Any, size: int, numbers: Any, real: Any) -> float:
    """The sum of `twice_kl`. Only these additions may be reordered, so as to fill the lanes."""
    total = 0.0
    for first in range(0, size, _SUM_LENGTH):
        part = real(0)
        for i in range(min(_SUM_LENGTH, size - first)):
            part += twice_kl(first + i, row, numbers)
        total += part
    return total


@functools.cache
def _compiled(one_pass: Callable[..., Any], itemsize: int) -> Any:
    real, is_summed = np.float32 if itemsize == 4 else np.float64, one_pass is twice_kl

    def work(job: Any) -> None:
        values = pointer_to(job[_VALUES], np.float64)
        numbers, zeros = (real(values[0]), real(values[1])), np.zeros(_CHUNK, real)
        at, first_chunk = _WIDTH, 0
        while True:
            chunk = claim(job, _NEXT_CHUNK)
            if chunk >= job[_NUM_CHUNKS]:
                break
            while (chunk - first_chunk) * _CHUNK >= job[at]:
                first_chunk += -(-job[at] // _CHUNK)
                at += _WIDTH
            start = (chunk - first_chunk) * _CHUNK
            row = (
                _entries(job[at + 1], start, zeros, real),
                _entries(job[at + 2], start, zeros, real),
                _entries(job[at + 3], start, zeros, real),
                _entries(job[at + 4], start, zeros, real),
                _entries(job[at + 5], start, zeros, real),
            )
            size = min(_CHUNK, job[at] - start)
            if is_summed:
                values[2 + chunk] = _total(row, size, numbers, real)
            else:
                for i in range(size):
                    one_pass(i, row, numbers)

    work.__qualname__ = f"{one_pass.__name__}_{real.__name__}_{source_digest()}"
    compiler = functools.partial(numba.cfunc, types.void(types.CPointer(types.int64)))
    return cached(compiler, work)


def run(name: str, rows: Sequence[Any], numbers: tuple[float, float]) -> float:
    """Run a pass on rows of equally laid out tensors, where None reads as zeros. Give its sum."""
    table, num_chunks, size = [0] * _WIDTH, 0, 0
    for row in rows:
        table.append(count := row[0].numel())
        for tensor in row:
            table.append(0 if tensor is None else tensor.data_ptr())
        table += [0] * (_WIDTH - 1 - len(row))
        num_chunks += -(-count // _CHUNK)
        size += count
    values = array("d", numbers) + array("d", bytes(8 * num_chunks))
    table[_NUM_CHUNKS], table[_VALUES] = num_chunks, values.buffer_info()[0]
    job = array("q", table)
    kernel = _compiled(globals()[name], rows[0][0].element_size())
    _threads.run(kernel.address, job.buffer_info()[0], parallel=size >= _PARALLEL_FROM)
    return sum(values[2:])
