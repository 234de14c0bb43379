"""How a kernel finds its block of a tensor, and reads and writes it.

A launch has one program for each block of each tensor. It is given a table of int64 with a row for
each tensor, and one more whose `FIRST_BLOCK` ends the last.
"""

import triton
import triton.language as tl

from bdl.optim._triton._noise import BLOCK

NUM_ADDRESSES, NUM_COLUMNS = 8, 13
WEIGHT, GRAD, ERROR, MOMENTUM = map(tl.constexpr, range(4))
PRIOR_MEAN, METRIC, METRIC_SLOPE, PREVIOUS_GRAD = map(tl.constexpr, range(4, NUM_ADDRESSES))
SIZE, STREAM, FIRST_BLOCK, IS_ALIGNED, PLACE = map(tl.constexpr, range(NUM_ADDRESSES, NUM_COLUMNS))
ROW = tl.constexpr(NUM_COLUMNS)
ALIGNMENT = tl.constexpr(16)  # bytes in the widest load


@triton.jit
def locate(table: tl.tensor, num_tensors: tl.tensor) -> tl.tuple:
    """This program's row, its block in that tensor, and how many elements lie from there on.

    The last result says whether the block is whole and aligned, so that it can move in vectors.
    """
    program = tl.program_id(0)
    low, high = program * 0, num_tensors.to(tl.int32)
    while high - low > 1:
        middle = (low + high) // 2
        has_begun = tl.load(table + middle * ROW + FIRST_BLOCK) <= program
        low, high = tl.where(has_begun, middle, low), tl.where(has_begun, high, middle)
    row = table + low * ROW
    block = program - tl.load(row + FIRST_BLOCK)
    left = tl.minimum(tl.load(row + SIZE) - block * BLOCK, BLOCK).to(tl.int32)
    return row, block, left, (left == BLOCK) & (tl.load(row + IS_ALIGNED) != 0)


@triton.jit
def _pointers(
    address: tl.tensor, block: tl.tensor, dtype: tl.constexpr, is_aligned: tl.constexpr
) -> tl.tensor:
    if is_aligned:
        # Clearing the low bits changes nothing, but keeps this promise off the other branch.
        first = (address & -ALIGNMENT).to(tl.pointer_type(dtype))
        # Four values to a load, also in half precision, so that threads need not trade values.
        first = tl.multiple_of(first, 8 if dtype.primitive_bitwidth == 16 else ALIGNMENT)
    else:
        first = address.to(tl.pointer_type(dtype))
    return first + block * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def read(place: tl.tuple, column: tl.constexpr, dtype: tl.constexpr) -> tl.tensor:
    """A block of the tensor whose address is in `column`. Past its end, the values are 1."""
    row, block, left, is_whole = place
    address = tl.load(row + column)
    if is_whole:
        values = tl.load(_pointers(address, block, dtype, True))
    else:
        values = tl.load(_pointers(address, block, dtype, False), tl.arange(0, BLOCK) < left, 1)
    return values


@triton.jit
def write(place: tl.tuple, column: tl.constexpr, values: tl.tensor) -> None:
    row, block, left, is_whole = place
    address = tl.load(row + column)
    if is_whole:
        tl.store(_pointers(address, block, values.dtype, True), values)
    else:
        tl.store(_pointers(address, block, values.dtype, False), values, tl.arange(0, BLOCK) < left)


@triton.jit
def total(place: tl.tuple, values: tl.tensor) -> tl.tensor:
    """The sum over the elements of the block that exist."""
    return tl.sum(tl.where(tl.arange(0, BLOCK) < place[2], values, 0), 0)


# bfloat16 is held as int16 and converted by hand, which every GPU and the interpreter do alike.
@triton.jit
def widened(values: tl.tensor) -> tl.tensor:
    if values.dtype == tl.int16:
        return (values.to(tl.int32) << 16).to(tl.float32, bitcast=True)
    elif values.dtype == tl.float16:
        return values.to(tl.float32)
    else:
        return values


@triton.jit
def rounded(values: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    if dtype == tl.int16:
        bits = tl.where(values == values, values.to(tl.int32, bitcast=True), 0x7FC00000)
        return ((bits + (0x7FFF + ((bits >> 16) & 1))) >> 16).to(tl.int16)  # ties go to even
    else:
        return values.to(dtype)
