"""Operations that pick elements or put them in place, at positions given by other arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdl._inference.native._arrays import Array, Indices, filled, replaced
from bdl._inference.native._code import Code, Unsupported, where
from bdl._inference.native._program import Program
from bdl._inference.native._rules import rule
from bdl._inference.native._views import reshaped


def _checked(program: Program, index: Array, size: int, *, wraps: bool = False) -> Array:
    """Positions that are sure to lie in 0..size-1. With `wraps`, -1 is the last."""
    if index.known is not None:  # torch accepted these when the function was traced
        return program.constant(torch.where(index.known < 0, index.known + size, index.known))
    if wraps:
        index = program.map(lambda i: where(i < 0, i + size, i), index)
    index = program.stored(index)
    program.require(program.map(lambda i: (i >= 0) & (i < size), index, dtype=torch.bool))
    return index


def _known(mask: Array) -> Tensor:
    if mask.known is None or not mask.shape:
        raise Unsupported("indexing by a mask that depends on the variables, or is one number")
    return mask.known


def _without_masks(program: Program, indices: Sequence[Array | None]) -> list[Array | None]:
    plain: list[Array | None] = []
    for index in indices:
        if index is None or index.dtype is not torch.bool:
            plain.append(index)
        else:
            plain += map(program.constant, _known(index).nonzero(as_tuple=True))
    return plain


def _indexed(program: Program, x: Array, indices: Sequence[Array | None]) -> Array:
    """`x[indices]`, by NumPy's rules."""
    given = {
        dim: _checked(program, index, x.shape[dim], wraps=True)
        for dim, index in enumerate(_without_masks(program, indices))
        if index is not None
    }
    joint = np.broadcast_shapes(*(index.shape for index in given.values()))
    others = [dim for dim in range(len(x.shape)) if dim not in given]
    # The indices' dimensions stay in place if they are neighbours, and otherwise come first.
    first = min(given) if max(given) - min(given) == len(given) - 1 else 0
    sizes = [x.shape[dim] for dim in others]

    def source(code: Code, at: Indices) -> Indices:
        inner, rest = at[first : first + len(joint)], (*at[:first], *at[first + len(joint) :])
        found = {d: index.expanded(joint).at(code, inner).as_index() for d, index in given.items()}
        found |= dict(zip(others, rest, strict=True))
        return [found[dim] for dim in range(len(x.shape))]

    return x.viewed((*sizes[:first], *joint, *sizes[first:]), source)


def _along(program: Program, x: Array, dim: int, index: Array) -> Array:
    """The elements that `torch.gather` reads."""
    if not x.shape or not index.shape:
        raise Unsupported("gathering from a single number")
    dim = x.axis(dim)
    index = _checked(program, index, x.shape[dim])
    return x.viewed(index.shape, lambda code, i: replaced(i, dim, index.at(code, i).as_index()))


def _selected(program: Program, x: Array, dim: int, index: Array) -> Array:
    """The elements that `torch.index_select` reads."""
    dim = x.axis(dim)
    index = _checked(program, index.with_unit_dims([index.size]), x.shape[dim])
    return x.viewed(
        replaced(x.shape, dim, index.size),
        lambda code, i: replaced(i, dim, index.at(code, [i[dim]]).as_index()),
    )


def _read(program: Program, picked: Array) -> Array:
    return program.map(lambda x: x, picked)  # picking has a cost, so reuse will store the result


rule("index")(lambda p, _, x, indices: _read(p, _indexed(p, p.stored(x), indices)))
rule("gather")(lambda p, _, x, dim, index, **__: _read(p, _along(p, p.stored(x), dim, index)))
rule("embedding")(lambda p, _, x, index, *__: _read(p, _indexed(p, p.stored(x), [index])))
rule("index_select")(lambda p, _, x, dim, index: _read(p, _selected(p, p.stored(x), dim, index)))


@rule("index_put _index_put_impl")
def _index_put(
    program: Program, _: Tensor, x: Array, indices: Any, values: Array, add: bool = False, *__: Any
) -> Array:
    (mask, *others) = indices
    if not others and not add and mask.dtype is torch.bool and values.size == 1:
        mask = mask.with_unit_dims(mask.shape + (1,) * (len(x.shape) - len(mask.shape)))
        return program.map(lambda x, m, v: where(m, v, x), x, mask, values.with_unit_dims(()))
    # Stored first: the loop that writes must take one element at a time, and so would the formula.
    values = program.stored(values)
    program.assign(_indexed(program, x := program.copy(x), indices), values, add=add)
    return x


@rule("masked_select")
def _masked_select(program: Program, _: Tensor, x: Array, mask: Array) -> Array:
    shape = np.broadcast_shapes(x.shape, mask.shape)
    mask = program.constant(_known(mask).expand(shape))
    return _read(program, _indexed(program, program.stored(x).expanded(shape), [mask]))


@rule("masked_scatter")
def _masked_scatter(program: Program, _: Tensor, x: Array, mask: Array, values: Array) -> Array:
    mask = program.constant(_known(mask).expand(x.shape))
    places = _indexed(program, x := program.copy(x), [mask])
    program.assign(places, reshaped(program, values, [values.size]).sliced(0, 0, places.size))
    return x


@rule("index_add")
def _index_add(
    program: Program, _: Tensor, x: Array, dim: int, index: Array, values: Array, alpha: float = 1
) -> Array:
    values = program.stored(program.map(lambda value: value * alpha, values))
    program.assign(_selected(program, x := program.copy(x), dim, index), values, add=True)
    return x


def _scatter(
    program: Program, add: bool, x: Array, dim: int, index: Array, values: Array | float
) -> Array:
    if not isinstance(values, Array):
        values = filled((), x.dtype, values)
    else:  # they may be more than are needed
        values = program.stored(values).viewed(index.shape, lambda _, indices: indices)
    program.assign(_along(program, x := program.copy(x), dim, index), values, add=add)
    return x


rule("scatter.src scatter.value")(lambda p, _, *args: _scatter(p, False, *args))
rule("scatter_add")(lambda p, _, *args: _scatter(p, True, *args))
