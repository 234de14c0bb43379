"""Products of matrices, Cholesky factors and triangular systems, as plain loops."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from bdl._inference.native import _functions as f
from bdl._inference.native._arrays import Array, Indices, filled
from bdl._inference.native._code import Code, Scalar, where
from bdl._inference.native._program import Program, loops
from bdl._inference.native._reductions import reduce, total
from bdl._inference.native._rules import rule
from bdl._inference.native._views import diagonal, flipped, lower_triangle, row_by_row


@rule("mm bmm mv dot")
def _product(program: Program, result: Tensor, left: Array, right: Array) -> Array:
    if len(right.shape) == 1:
        right = right.with_unit_dims((*right.shape, 1))
    left = left.with_unit_dims((*left.shape, 1))
    right = right.with_unit_dims((*right.shape[:-2], 1, *right.shape[-2:]))
    terms = program.map(Scalar.times_unrounded, left, right)
    if result.numel() == 1:  # often a sum of squares in the density, so its rounding matters
        return total(program, terms, None).with_unit_dims(result.shape)
    return reduce(program, terms, -2, Scalar.plus_in_any_order, 0).with_unit_dims(result.shape)


@rule("addmm _sparse_addmm addmv baddbmm")
def _added_product(
    program: Program, result: Tensor, x: Array, *factors: Array, beta: float = 1, alpha: float = 1
) -> Array:
    product = _product(program, result, *factors)
    return program.map(lambda p, x: alpha * p + (beta * x if beta else 0), product, x)


@rule("linalg_cholesky_ex")
def _cholesky(program: Program, results: Any, x: Array, upper: bool = False, **_: Any) -> Any:
    """A matrix that is not positive definite stops the program, and torch then deals with it."""
    factor, size = row_by_row(program, lower_triangle(x.transposed() if upper else x)), x.shape[-1]
    with (
        program.function() as code,
        loops(code, x.shape[:-2]) as batch,
        code.loop(size) as row,
        code.loop(row + 1) as column,
    ):
        entry = factor.place_of(code, [*batch, row, column])
        known = code.variable(code.scalar(0, x.dtype))
        with code.loop(column) as k:
            left, right = (factor.at(code, [*batch, line, k]) for line in (row, column))
            known.set(known.get().plus_in_any_order(left.times_unrounded(right)))
        rest = entry.get() - known.get()
        is_last = code.scalar(row, torch.int64).equals(code.scalar(column, torch.int64))
        pivot = factor.at(code, [*batch, column, column])
        entry.set(where(is_last, f.sqrt(rest), rest / pivot))
    program.require(program.map(lambda x: x > 0, diagonal(factor, 0, -2, -1), dtype=torch.bool))
    return factor.transposed() if upper else factor, filled(results[1].shape, torch.int32, 0)


@rule("_linalg_check_errors")
def _check(program: Program, _: None, info: Array, *__: Any, **___: Any) -> None:
    program.require(program.map(lambda code: code.equals(0), info, dtype=torch.bool))


def _solved(program: Program, lower: Array, right: Array, has_unit_diagonal: bool = False) -> Array:
    """Forward substitution. The two have the same batch dimensions."""
    lower, solution = program.stored(lower), row_by_row(program, right)
    size, count = right.shape[-2:]
    place = solution.place_of
    with program.function() as code, loops(code, right.shape[:-2]) as batch, code.loop(size) as row:
        with code.loop(row) as k:
            weight = -lower.at(code, [*batch, row, k])
            with code.loop(count) as column:
                entry, known = (place(code, [*batch, line, column]) for line in (row, k))
                entry.set(entry.get().plus_unrounded(weight.times_unrounded(known.get())))
        if not has_unit_diagonal:
            pivot = lower.at(code, [*batch, row, row])
            with code.loop(count) as column:
                entry = place(code, [*batch, row, column])
                entry.set(entry.get() / pivot)
    return solution


@rule("linalg_solve_triangular")
def solve_triangular(
    program: Program,
    result: Tensor,
    matrix: Array,
    right: Array,
    *,
    upper: bool,
    left: bool = True,
    unitriangular: bool = False,
) -> Array:
    matrix = program.broadcast(matrix, (*result.shape[:-2], *matrix.shape[-2:]))
    right = program.broadcast(right, result.shape)
    if not left:
        matrix, right, upper = matrix.transposed(), right.transposed(), not upper
    if upper:  # with its rows and columns in reverse, it is lower triangular
        matrix, right = flipped(matrix, [-2, -1]), flipped(right, [-2])
    solution = _solved(program, matrix, right, unitriangular)
    solution = flipped(solution, [-2]) if upper else solution
    return solution if left else solution.transposed()


@rule("cholesky_solve")
def _cholesky_solve(
    program: Program, result: Tensor, right: Array, factor: Array, upper: bool = False
) -> Array:
    lower = program.stored(factor.transposed() if upper else factor)
    half = solve_triangular(program, result, lower, right, upper=False)
    return solve_triangular(program, result, lower.transposed(), half, upper=True)


def identity(shape: Sequence[int], dtype: torch.dtype) -> Array:
    def at(code: Code, indices: Indices) -> Scalar:
        return code.scalar(indices[-1] + indices[-2] * -1, torch.int64).equals(0).to(dtype)

    return Array(tuple(shape), dtype, at)


@rule("cholesky_inverse")
def _cholesky_inverse(program: Program, result: Tensor, factor: Array, *upper: bool) -> Array:
    return _cholesky_solve(program, result, identity(factor.shape, factor.dtype), factor, *upper)
