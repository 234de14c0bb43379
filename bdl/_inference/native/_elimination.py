"""Determinants, inverses and general linear systems, by LU factors with partial pivoting."""

import operator
from typing import Any

import torch
from torch import Tensor

from bdl._inference.native import _functions as f
from bdl._inference.native._arrays import Array, Indices, filled
from bdl._inference.native._code import Code, Index, Scalar, Unsupported, where
from bdl._inference.native._linear_algebra import identity, solve_triangular
from bdl._inference.native._program import Program, loops
from bdl._inference.native._reductions import reduce, total
from bdl._inference.native._rules import rule
from bdl._inference.native._views import diagonal, row_by_row


def _swap_rows(code: Code, matrix: Array, batch: Indices, *rows: Index) -> None:
    with code.loop(matrix.shape[-1]) as column:
        first, second = (matrix.place_of(code, [*batch, row, column]) for row in rows)
        held = first.get()
        first.set(second.get())
        second.set(held)


def _row_of_pivot(code: Code, lu: Array, batch: Indices, step: Index) -> Scalar:
    best = code.variable(code.scalar(step, torch.int64))
    with code.loop(lu.shape[-1], step) as row:
        rows = row, best.get().as_index()
        own, largest = (f.magnitude(lu.at(code, [*batch, line, step])) for line in rows)
        best.set(where(own > largest, code.scalar(row, torch.int64), best.get()))
    return best.get()


def _factors(program: Program, matrix: Array) -> tuple[Array, Array]:
    """L and U in one matrix, and the pivots, counted from 1 as LAPACK has them."""
    lu, size = row_by_row(program, matrix), matrix.shape[-1]
    pivots = program.empty(matrix.shape[:-1], torch.int32)
    with program.function() as code, loops(code, lu.shape[:-2]) as batch, code.loop(size) as step:
        best = _row_of_pivot(code, lu, batch, step)
        pivots.place_of(code, [*batch, step]).set(best + 1)
        _swap_rows(code, lu, batch, step, best.as_index())
        with code.loop(size, step + 1) as row:
            entry = lu.place_of(code, [*batch, row, step])
            entry.set(weight := entry.get() / lu.at(code, [*batch, step, step]))
            with code.loop(size, step + 1) as column:
                entry = lu.place_of(code, [*batch, row, column])
                entry.set(entry.get() - weight * lu.at(code, [*batch, step, column]))
    # What a singular matrix gives is left to torch.
    program.require(program.map(lambda x: x.differs(0), diagonal(lu, 0, -2, -1), dtype=torch.bool))
    return lu, pivots


@rule("linalg_lu_factor_ex")
def _lu_factor(program: Program, results: Any, matrix: Array) -> Any:
    if matrix.shape[-2] != matrix.shape[-1]:
        raise Unsupported("the LU factors of a matrix that is not square")
    return *_factors(program, matrix), filled(results[2].shape, torch.int32, 0)


def _pivoted(program: Program, right: Array, pivots: Array, *, undo: bool) -> Array:
    right, size = row_by_row(program, right), right.shape[-2]
    pivots = pivots.expanded(right.shape[:-1])
    with program.function() as code, loops(code, right.shape[:-2]) as batch, code.loop(size) as i:
        step = i * -1 + (size - 1) if undo else i
        _swap_rows(code, right, batch, step, (pivots.at(code, [*batch, step]) - 1).as_index())
    return right


@rule("linalg_lu_solve")
def _lu_solve(
    program: Program,
    result: Tensor,
    lu: Array,
    pivots: Array,
    right: Array,
    *,
    left: bool = True,
    adjoint: bool = False,
) -> Array:
    right = program.broadcast(right, result.shape)
    if not left:
        return _lu_solve(
            program, result.mT, lu, pivots, right.transposed(), adjoint=not adjoint
        ).transposed()
    if adjoint:
        right = solve_triangular(program, result, lu.transposed(), right, upper=False)
        right = solve_triangular(
            program, result, lu.transposed(), right, upper=True, unitriangular=True
        )
        return _pivoted(program, right, pivots, undo=True)
    right = _pivoted(program, right, pivots, undo=False)
    right = solve_triangular(program, result, lu, right, upper=False, unitriangular=True)
    return solve_triangular(program, result, lu, right, upper=True)


@rule("_linalg_solve_ex")
def _solve(
    program: Program, results: Any, matrix: Array, right: Array, left: bool = True, **_: Any
) -> Any:
    lu, pivots = _factors(program, matrix)
    result, info = results[0], filled(results[3].shape, torch.int32, 0)
    if len(right.shape) == 1 or right.shape == matrix.shape[:-1]:  # vectors
        right, result = right.with_unit_dims((*right.shape, 1)), result[..., None]
    solution = _lu_solve(program, result, lu, pivots, right, left=left)
    return solution.with_unit_dims(results[0].shape), lu, pivots, info


@rule("linalg_inv_ex")
def _inverse(program: Program, results: Any, matrix: Array, **_: Any) -> Any:
    factors, ones = _factors(program, matrix), identity(matrix.shape, matrix.dtype)
    return _lu_solve(program, results[0], *factors, ones), filled(results[1].shape, torch.int32, 0)


def _signed_diagonal(program: Program, lu: Array, pivots: Array) -> Array:
    """Numbers whose product is the determinant."""
    rows = Array(pivots.shape, pivots.dtype, lambda code, i: code.scalar(i[-1] + 1, pivots.dtype))
    values = diagonal(lu, 0, -2, -1)
    return program.map(lambda x, pivot, row: where(pivot.equals(row), x, -x), values, pivots, rows)


@rule("_linalg_det")
def _determinant(program: Program, results: Any, matrix: Array) -> Any:
    terms = _signed_diagonal(program, *(factors := _factors(program, matrix)))
    return reduce(program, terms, -1, operator.mul, 1).with_unit_dims(results[0].shape), *factors


@rule("_linalg_slogdet")
def _log_determinant(program: Program, results: Any, matrix: Array) -> Any:
    terms = _signed_diagonal(program, *(factors := _factors(program, matrix)))
    sign = reduce(program, program.map(lambda x: x / f.magnitude(x), terms), -1, operator.mul, 1)
    size = total(program, program.map(lambda x: f.log(f.magnitude(x)), terms), -1)
    return *(part.with_unit_dims(results[0].shape) for part in (sign, size)), *factors
