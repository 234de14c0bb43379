"""Several norms of a CPU gradient in one compiled pass, so that looking costs less than a step."""

import functools
from typing import Any

import numba
import numpy as np

from bdl._numba import cached

_BLOCK = 2048  # summed in the values' own precision; the blocks are summed in float64


def _sums_and_peak(values: Any, bits: Any) -> Any:
    result = np.zeros(6)
    for start in range(0, len(values), _BLOCK):
        block = values[start : start + _BLOCK]
        first = root = second = third = fourth = values.dtype.type(0)
        for index in range(len(block)):
            size = abs(block[index])
            square = size * size
            first += size
            root += size * np.sqrt(size)
            second += square
            third += square * size
            fourth += square * square
        # Without their sign, floats are ordered as their bits are, and that maximum vectorises.
        block_bits, unsigned = bits[start : start + _BLOCK], np.iinfo(bits.dtype).max
        peak = np.zeros(1, bits.dtype)
        largest = peak[0]
        for index in range(len(block_bits)):
            largest = max(largest, block_bits[index] & unsigned)
        peak[0] = largest
        for column, total in enumerate((first, root, second, third, fourth)):
            result[column] += total
        result[5] = max(result[5], peak.view(values.dtype)[0])
    return result


@functools.cache
def _compiled() -> Any:
    return cached(numba.njit, _sums_and_peak, fastmath={"reassoc", "nsz"})


def sums_and_peak(values: np.ndarray) -> np.ndarray:
    """Σ|g|ᵖ for p = 1, 1.5, 2, 3 and 4, and then the largest |g|, of a contiguous vector."""
    return _compiled()(values, values.view(f"i{values.itemsize}")).astype(values.dtype)
