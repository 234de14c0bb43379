"""Operations that pick elements or put them in place, at positions known in advance."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from bdl._inference.native._arrays import Array, Indices, filled, in_memory, long_dims, replaced
from bdl._inference.native._code import Code, Index, Scalar, where
from bdl._inference.native._program import Program
from bdl._inference.native._rules import rule


@rule("clone alias detach lift_fresh_copy")
def _same(_: Program, __: Tensor, x: Array, **___: Any) -> Array:
    return x


def reshaped(program: Program, x: Array, shape: Sequence[int]) -> Array:
    if long_dims(x.shape) == long_dims(shape):
        return x.with_unit_dims(shape)
    return row_by_row(program, x, shape)


def row_by_row(program: Program, x: Array, shape: Sequence[int] | None = None) -> Array:
    """A copy whose last dimension is contiguous, read in `shape` if that is given."""
    buffer = program.buffer(x.size, x.dtype)
    program.assign(in_memory(buffer, x.shape), x)
    return in_memory(buffer, x.shape if shape is None else shape)


@rule("reshape unsqueeze squeeze squeeze.dim squeeze.dims")
def _reshape(program: Program, result: Tensor, x: Array, *_: Any) -> Array:
    return reshaped(program, x, result.shape)


@rule("expand")
def _expand(program: Program, result: Tensor, x: Array, *_: Any, **__: Any) -> Array:
    return program.broadcast(x, result.shape)


@rule("zero fill.Scalar")
def _fill(_: Program, result: Tensor, __: Array, value: float = 0) -> Array:
    return filled(result.shape, result.dtype, value)


rule("permute")(lambda _, __, x, dims: x.permuted(dims))
rule("t transpose.int")(lambda _, __, x, *dims: x.transposed(*dims))


def flipped(x: Array, dims: Sequence[int]) -> Array:
    for dim in dims if x.shape else ():
        x = x.sliced(dim, x.shape[dim] - 1, x.shape[dim], -1)
    return x


rule("flip")(lambda _, __, x, dims: flipped(x, dims))


@rule("roll")
def _roll(program: Program, result: Tensor, x: Array, shifts: Any, dims: Any = ()) -> Array:
    x = x if dims else reshaped(program, x, [x.size])
    for shift, dim in zip(shifts, dims or [0], strict=True):
        parts = [_slice(x, dim, cut := -shift % x.shape[dim]), _slice(x, dim, 0, cut)]
        x = _joined(program, x.shape, x.dtype, parts, dim)
    return reshaped(program, x, result.shape)


def _windows(x: Array, dim: int, size: int, step: int) -> Array:
    dim = x.axis(dim)
    shape = (*replaced(x.shape, dim, (x.shape[dim] - size) // step + 1), size)
    return x.viewed(shape, lambda _, i: replaced(i[:-1], dim, i[dim] * step + i[-1]))


rule("unfold")(lambda program, _, x, *args: _windows(program.stored(x), *args))


@rule("unfold_backward")
def _unfold_backward(program: Program, result: Tensor, parts: Array, _: Any, *args: int) -> Array:
    whole = program.copy(filled(result.shape, result.dtype, 0))
    program.assign(_windows(whole, *args), parts, add=True)
    return whole


@rule("repeat")
def _repeat(program: Program, result: Tensor, x: Array, counts: Sequence[int]) -> Array:
    sizes = (1,) * (len(counts) - len(x.shape)) + x.shape
    spaced = x.with_unit_dims([n for size in sizes for n in (1, size)])
    tiles = [n for pair in zip(counts, sizes, strict=True) for n in pair]
    return reshaped(program, program.broadcast(spaced, tiles), result.shape)


def _select(x: Array, dim: int, index: int) -> Array:
    dim = x.axis(dim)
    return x.sliced(dim, index % x.shape[dim], 1).with_unit_dims(x.shape[:dim] + x.shape[dim + 1 :])


def _slice(
    x: Array, dim: int = 0, start: int | None = None, end: int | None = None, step: int = 1
) -> Array:
    kept = range(x.shape[dim])[start:end:step]
    return x.sliced(dim, kept.start, len(kept), step)


def diagonal(x: Array, offset: int = 0, dim1: int = 0, dim2: int = 1) -> Array:
    pair = [x.axis(dim1), x.axis(dim2)]
    x = x.permuted([dim for dim in range(len(x.shape)) if dim not in pair] + pair)
    row, column = max(-offset, 0), max(offset, 0)
    shape = (*x.shape[:-2], max(min(x.shape[-2] - row, x.shape[-1] - column), 0))
    return x.viewed(shape, lambda _, i: [*i[:-1], i[-1] + row, i[-1] + column])


def _part(name: str, overload: str, view: Callable[..., Array]) -> None:
    """A part of an array can be read, be overwritten, or receive a gradient."""

    @rule(f"{name}_scatter")
    def overwritten(program: Program, _: Tensor, whole: Array, part: Array, *args: Any) -> Array:
        program.assign(view(whole := program.copy(whole), *args), part)
        return whole

    @rule(f"{name}_backward")
    def in_zeros(program: Program, result: Tensor, part: Array, _: Any, *args: Any) -> Array:
        return overwritten(program, result, filled(result.shape, result.dtype, 0), part, *args)

    rule(f"{name}.{overload}")(lambda _, __, x, *args: view(x, *args))


def _strided(flat: Array, shape: Sequence[int], strides: Sequence[int], offset: int) -> Array:
    """A trace takes such views of vectors only."""

    def source(_: Code, indices: Indices) -> Indices:
        return [sum(map(Index.__mul__, indices, strides), start=Index(constant=offset))]

    return flat.viewed(shape, source)


_part("as_strided", "default", _strided)
_part("select", "int", _select)
_part("slice", "Tensor", _slice)
_part("diagonal", "default", diagonal)


@rule("diag_embed")
def _diag_embed(
    program: Program, result: Tensor, x: Array, offset: int = 0, dim1: int = -2, dim2: int = -1
) -> Array:
    whole = program.copy(filled(result.shape, result.dtype, 0))
    program.assign(diagonal(whole, offset, dim1, dim2), x)
    return whole


@rule("constant_pad_nd")
def _pad(program: Program, result: Tensor, x: Array, pads: list[int], value: float = 0) -> Array:
    inside = whole = program.copy(filled(result.shape, result.dtype, value))
    for dim, before, after in zip(itertools.count(-1, -1), pads[::2], pads[1::2], strict=False):
        count = x.shape[dim] + min(before, 0) + min(after, 0)  # a negative pad cuts
        x, inside = x.sliced(dim, max(-before, 0), count), inside.sliced(dim, max(before, 0), count)
    program.assign(inside, x)
    return whole


def _joined(
    program: Program, shape: Sequence[int], dtype: torch.dtype, parts: Sequence[Array], dim: int = 0
) -> Array:
    whole, start = program.empty(shape, dtype), 0
    for part in parts:
        if part.size:
            program.assign(whole.sliced(dim, start, part.shape[dim]), part)
            start += part.shape[dim]
    return whole


rule("cat")(lambda program, result, *args: _joined(program, result.shape, result.dtype, *args))


@rule("stack")
def _stack(program: Program, result: Tensor, parts: Sequence[Array], dim: int = 0) -> Array:
    whole = program.empty(result.shape, result.dtype)
    for index, part in enumerate(parts):
        program.assign(_select(whole, dim, index), part)
    return whole


@rule("split split_with_sizes")
def _split(_: Program, results: Sequence[Tensor], x: Array, __: Any, dim: int = 0) -> list[Array]:
    sizes = [result.shape[dim] for result in results]
    starts = itertools.accumulate(sizes, initial=0)
    return [x.sliced(dim, start, size) for start, size in zip(starts, sizes, strict=False)]


@rule("unbind.int")
def _unbind(_: Program, __: Any, x: Array, dim: int = 0) -> list[Array]:
    return [_select(x, dim, index) for index in range(x.shape[dim])]


def lower_triangle(x: Array, offset: int = 0) -> Array:
    def at(code: Code, indices: Indices) -> Scalar:
        above = code.scalar(indices[-1] + indices[-2] * -1, torch.int64) > offset
        return where(above, 0, x.at(code, indices))

    return Array(x.shape, x.dtype, at, x.cost + 2)


rule("tril")(lambda _, __, x, offset=0: lower_triangle(x, offset))
rule("triu")(lambda _, __, x, offset=0: lower_triangle(x.transposed(), -offset).transposed())
