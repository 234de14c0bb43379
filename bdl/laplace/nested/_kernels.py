"""Sparse Cholesky loops. SciPy has no such factorisation, and no selected inverse.

A factor's pattern is stored by columns, diagonal first. Values are [entry, batch]: many matrices
with one pattern are handled at once, and the innermost loop runs over them.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from bdl import _numba


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, so that importing bdl.laplace does not import numba."""

    @functools.cache
    def build() -> Any:
        import numba

        return _numba.cached(numba.njit, function)

    return lambda *args: build()(*args)


@compiled
def column_counts(starts: np.ndarray, columns: np.ndarray, limit: int) -> np.ndarray:
    """The factor's entries per column, then each column's parent, from the lower triangle's rows.

    It gives up once the counts pass `limit`.
    """
    size, total = len(starts) - 1, 0
    result, seen = np.ones((2, size), np.int64), np.full(size, -1)
    result[1] = -1
    for row in range(size):
        seen[row] = row
        for column in columns[starts[row] : starts[row + 1]]:
            while seen[column] != row:
                seen[column] = row
                result[0, column] += 1
                total += 1
                if result[1, column] < 0:
                    result[1, column] = row
                column = result[1, column]
        if total > limit:
            break
    return result


@compiled
def factor_rows(
    starts: np.ndarray, columns: np.ndarray, parents: np.ndarray, heads: np.ndarray
) -> np.ndarray:
    rows, ends, seen = np.empty(heads[-1], np.int64), heads[:-1] + 1, np.full(len(parents), -1)
    for row in range(len(parents)):
        seen[row] = rows[heads[row]] = row
        for column in columns[starts[row] : starts[row + 1]]:
            while seen[column] != row:
                seen[column] = rows[ends[column]] = row
                ends[column] += 1
                column = parents[column]
    return rows


@compiled
def cholesky(heads: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """In place. A matrix that is not positive definite gets NaN."""
    batch = range(values.shape[1])
    for column in range(len(heads) - 1):
        head, end = heads[column], heads[column + 1]
        for b in batch:
            values[head, b] = np.sqrt(values[head, b]) if values[head, b] > 0 else np.nan
        for entry in range(head + 1, end):
            for b in batch:
                values[entry, b] /= values[head, b]
        for entry in range(head + 1, end):
            place = heads[rows[entry]]
            for lower in range(entry, end):
                while rows[place] != rows[lower]:
                    place += 1
                for b in batch:
                    values[place, b] -= values[entry, b] * values[lower, b]


@compiled
def substitute(
    heads: np.ndarray, rows: np.ndarray, factor: np.ndarray, x: np.ndarray, forward: bool
) -> None:
    """x ← L⁻ᵀL⁻¹x, or L⁻ᵀx if not `forward`. One factor may serve all the columns of x."""
    batch, own = range(x.shape[1]), int(factor.shape[1] > 1)
    for column in range(len(x) if forward else 0):
        for b in batch:
            x[column, b] /= factor[heads[column], b * own]
        for entry in range(heads[column] + 1, heads[column + 1]):
            for b in batch:
                x[rows[entry], b] -= factor[entry, b * own] * x[column, b]
    for column in range(len(x) - 1, -1, -1):
        for entry in range(heads[column] + 1, heads[column + 1]):
            for b in batch:
                x[column, b] -= factor[entry, b * own] * x[rows[entry], b]
        for b in batch:
            x[column, b] /= factor[heads[column], b * own]


@compiled
def selected_inverse(heads: np.ndarray, rows: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The entries of the inverse that lie on the factor's pattern (Takahashi's recursion)."""
    inverse, batch = np.zeros_like(factor), range(factor.shape[1])
    for column in range(len(heads) - 2, -1, -1):
        head, end = heads[column], heads[column + 1]
        for entry in range(head + 1, end):
            place = heads[rows[entry]]
            for lower in range(entry, end):
                while rows[place] != rows[lower]:
                    place += 1
                for b in batch:
                    inverse[lower, b] -= factor[entry, b] * inverse[place, b]
                    if lower != entry:
                        inverse[entry, b] -= factor[lower, b] * inverse[place, b]
        for b in batch:
            total = 1 / factor[head, b]
            for entry in range(head + 1, end):
                inverse[entry, b] /= factor[head, b]
                total -= factor[entry, b] * inverse[entry, b]
            inverse[head, b] = total / factor[head, b]
    return inverse
