"""Operations that combine the elements along some dimensions."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from bdl._inference.native import _functions as f
from bdl._inference.native._arrays import Array, filled, longest_last, replaced
from bdl._inference.native._code import Scalar, Unsupported, where
from bdl._inference.native._program import Program, loops
from bdl._inference.native._rules import rule
from bdl._inference.native._views import reshaped

Dims = Sequence[int] | int | None
_COST_WORTH_A_LOOP = 20
Combine = Callable[[Scalar, Scalar], Scalar]


def _axes(x: Array, dims: Dims) -> list[int]:
    dims = [dims] if isinstance(dims, int) else dims
    return [dim for dim in range(len(x.shape)) if not dims or dim in map(x.axis, dims)]


def reduce(program: Program, x: Array, dims: Dims, combine: Combine, start: float) -> Array:
    """The dimensions are kept, with size 1."""
    axes = _axes(x, dims)
    shape = [1 if dim in axes else size for dim, size in enumerate(x.shape)]
    if list(x.shape) == shape:
        return x
    is_along_longest = longest_last(x.shape)[-1] in axes
    empty = filled(shape, x.dtype, start)
    result = program.empty(shape, x.dtype) if is_along_longest else program.copy(empty)
    totals = result.expanded(x.shape).place_of
    with program.function() as code:
        if is_along_longest:
            with loops(code, shape) as outer:
                total = code.variable(empty.at(code, outer))
                with loops(code, [n if d in axes else 1 for d, n in enumerate(x.shape)]) as inner:
                    indices = [a + b for a, b in zip(outer, inner, strict=True)]
                    total.set(combine(total.get(), x.at(code, indices)))
                totals(code, outer).set(total.get())
        else:
            with loops(code, x.shape) as indices:
                total = totals(code, indices)
                total.set(combine(total.get(), x.at(code, indices)))
    return result


def total(program: Program, x: Array, dims: Dims) -> Array:
    """A long sum is made in float64. torch adds in pairs, which a running float32 cannot match."""
    if x.dtype is not torch.float32 or math.prod(x.shape[d] for d in _axes(x, dims)) <= 64:
        return reduce(program, x, dims, Scalar.plus_in_any_order, 0)
    if x.cost > _COST_WORTH_A_LOOP:  # beside float64, a formula would get half as many lanes
        x = program.stored(x)
    return program.typed(total(program, program.typed(x, torch.float64), dims), x.dtype)


def _mean(program: Program, x: Array, dims: Dims, lost: float = 0) -> Array:
    count = math.prod(x.shape[dim] for dim in _axes(x, dims)) - lost
    return program.map(lambda x: x / max(count, 0), total(program, x, dims))


def _extreme(program: Program, x: Array, dims: Dims, sign: int) -> Array:
    start: float = -sign * math.inf
    if x.dtype is torch.bool:
        start = sign < 0
    elif not x.dtype.is_floating_point:
        start = torch.iinfo(x.dtype).min if sign > 0 else torch.iinfo(x.dtype).max
    return reduce(program, x, dims, f.larger if sign > 0 else f.smaller, start)


def _log_sum_exp(program: Program, x: Array, dims: Dims) -> Array:
    largest = _extreme(program, x := program.stored(x), dims, 1)
    shift = program.copy(program.map(lambda m: where(f.magnitude(m) < math.inf, m, 0), largest))
    mass = total(program, program.map(lambda x, m: f.exp(x - m), x, shift), dims)
    return program.map(lambda s, m: f.log(s) + m, mass, shift)


def _reduction(names: str, compute: Callable[[Program, Array, Dims], Array]) -> None:
    @rule(names)
    def lower(p: Program, result: Tensor, x: Array, dims: Dims = None, *_: Any, **__: Any) -> Array:
        return compute(p, p.typed(x, result.dtype), dims).with_unit_dims(result.shape)


_reduction("sum sum.dim_IntList", total)
_reduction("mean mean.dim", _mean)
_reduction("prod prod.dim_int", lambda p, x, dims: reduce(p, x, dims, operator.mul, 1))
_reduction("amax max.default", lambda p, x, dims: _extreme(p, x, dims, 1))
_reduction("amin min.default", lambda p, x, dims: _extreme(p, x, dims, -1))
_reduction(
    "any any.dim any.dims _is_any_true", lambda p, x, dims: reduce(p, x, dims, operator.or_, False)
)
_reduction(
    "all all.dim all.dims _is_all_true", lambda p, x, dims: reduce(p, x, dims, operator.and_, True)
)
_reduction("logsumexp", _log_sum_exp)


def reduced_loss(program: Program, terms: Array, reduction: int) -> Array:
    """torch numbers the reductions "none", "mean" and "sum" from 0."""
    if reduction == 0:
        return terms
    return (_mean if reduction == 1 else total)(program, terms, None).with_unit_dims(())


def _with_position(program: Program, results: Any, x: Array, dim: int, sign: int) -> Any:
    """The extreme along `dim`, and the first position that holds it."""
    best, size = _extreme(program, x := program.stored(x), dim, sign), x.shape[dim]
    numbers = Array(x.shape, torch.int64, lambda code, i: code.scalar(i[dim], torch.int64))
    hits = program.map(
        lambda number, x, best: where(x.equals(best) | f.is_nan(x), number, size), numbers, x, best
    )
    first = reduce(program, hits, dim, f.smaller, size)
    return [part.with_unit_dims(results[0].shape) for part in (best, first)]


rule("max.dim")(lambda p, results, x, dim, *_: _with_position(p, results, x, dim, 1))
rule("min.dim")(lambda p, results, x, dim, *_: _with_position(p, results, x, dim, -1))


def _position(
    program: Program, sign: int, result: Tensor, x: Array, dim: Any = None, *_: Any
) -> Any:
    if dim is None:
        x, dim = reshaped(program, x, [x.size]), 0
    return _with_position(program, [result], x, dim, sign)[1]


rule("argmax")(lambda program, *args: _position(program, 1, *args))
rule("argmin")(lambda program, *args: _position(program, -1, *args))


@rule("var.correction")
def _variance(
    program: Program, result: Tensor, x: Array, dims: Dims = None, correction: Any = None, **_: Any
) -> Array:
    x = program.stored(x)
    squares = program.map(lambda x, mean: f.power(x - mean, 2), x, _mean(program, x, dims))
    lost = 1 if correction is None else correction
    return _mean(program, squares, dims, lost).with_unit_dims(result.shape)


@rule("var_mean.correction")
def _moments(p: Program, results: Any, x: Array, dims: Dims = None, **options: Any) -> Any:
    mean = _mean(p, x := p.stored(x), dims).with_unit_dims(results[1].shape)
    return _variance(p, results[0], x, dims, **options), mean


rule("std.correction")(lambda p, *args, **options: p.map(f.sqrt, _variance(p, *args, **options)))


@rule("linalg_vector_norm")
def _norm(
    program: Program, result: Tensor, x: Array, order: float = 2, dims: Dims = None, *_: Any
) -> Array:
    if not 0 < order < math.inf:
        raise Unsupported(f"a norm of order {order}")
    powers = total(program, program.map(lambda x: f.power(f.magnitude(x), order), x), dims)
    return program.map(lambda x: f.power(x, 1 / order), powers).with_unit_dims(result.shape)


def _below_largest(program: Program, x: Array, dim: int) -> Array:
    x = program.stored(x)
    return program.map(operator.sub, x, _extreme(program, x, dim, 1))


@rule("_softmax")
def _softmax(program: Program, _: Tensor, x: Array, dim: int, __: bool) -> Array:
    weights = program.stored(program.map(f.exp, _below_largest(program, x, dim)))
    return program.map(operator.truediv, weights, total(program, weights, dim))


@rule("_log_softmax")
def _log_softmax(program: Program, _: Tensor, x: Array, dim: int, __: bool) -> Array:
    x = _below_largest(program, x, dim)
    log_mass = program.map(f.log, total(program, program.map(f.exp, x), dim))
    return program.map(operator.sub, x, log_mass)


@rule("_softmax_backward_data")
def _softmax_backward(p: Program, _: Tensor, gradient: Array, y: Array, dim: int, __: Any) -> Array:
    gradient = p.stored(gradient)
    mean = total(p, p.map(operator.mul, gradient, y), dim)
    return p.map(lambda g, y, mean: y * (g - mean), gradient, y, mean)


@rule("_log_softmax_backward_data")
def _log_softmax_backward(
    p: Program, _: Tensor, gradient: Array, y: Array, dim: int, __: Any
) -> Array:
    gradient = p.stored(gradient)
    return p.map(lambda g, y, sum: g - f.exp(y) * sum, gradient, y, total(p, gradient, dim))


def _scan(names: str, combine: Combine, start: float) -> None:
    @rule(names)
    def lower(program: Program, result: Tensor, x: Array, dim: int, **_: Any) -> Array:
        if not x.shape:
            return program.typed(x, result.dtype)
        dim, running = x.axis(dim), program.empty(x.shape, result.dtype)
        dtype = torch.float64 if result.is_floating_point() else result.dtype  # as torch does
        with program.function() as code, loops(code, replaced(x.shape, dim, 1)) as outer:
            so_far = code.variable(code.scalar(start, dtype))
            with code.loop(x.shape[dim]) as step:
                indices = replaced(outer, dim, step)
                so_far.set(combine(so_far.get(), x.at(code, indices).to(dtype)))
                running.place_of(code, indices).set(so_far.get())
        return running


_scan("cumsum", operator.add, 0)
_scan("cumprod", operator.mul, 1)
_scan("logcumsumexp", f.log_add_exp, -math.inf)
