"""Bijections from vectors to the sets of matrices for which torch has none.

A density over such matrices is one over the entries of the lower triangle that are free to vary,
as the Wishart's is. Each Jacobian is taken with respect to those entries.
"""

import math
import sys
from typing import Any

import torch
from torch import Tensor
from torch.distributions import ComposeTransform, Transform, constraints, transforms
from torch.nn.functional import pad


class _Triangle(Transform):
    """Fills a lower triangle: first its diagonal, through `diagonal`, then the rows below it.

    With `diagonal=None` the diagonal holds ones, and takes no coordinates.
    """

    domain = constraints.real_vector
    codomain = constraints.lower_triangular
    bijective = True

    def __init__(self, diagonal: Transform | None) -> None:
        super().__init__()
        self._diagonal = diagonal

    def _order(self, coordinates: int) -> int:
        return (math.isqrt(8 * coordinates + 1) - 1) // 2 + (self._diagonal is None)

    def _call(self, x: Tensor) -> Tensor:
        n = self._order(x.shape[-1])
        if self._diagonal is None:
            diagonal, below = x.new_ones(*x.shape[:-1], n), x
        else:
            diagonal, below = self._diagonal(x[..., :n]), x[..., n:]
        # Indexing, since writing into a matrix would not batch. Position 0 holds a zero.
        steps = torch.arange(n, device=x.device)
        positions = ((steps.cumsum(0) - steps)[:, None] + steps + 1).tril(-1)
        return pad(below, (1, 0))[..., positions] + diagonal.diag_embed()

    def _inverse(self, y: Tensor) -> Tensor:
        below = torch.cat([y[..., row, :row] for row in range(y.shape[-1])], -1)
        if self._diagonal is None:
            return below
        return torch.cat([self._diagonal.inv(y.diagonal(0, -2, -1)), below], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        if self._diagonal is None:
            return x.new_zeros(x.shape[:-1])
        terms: Tensor = self._diagonal.log_abs_det_jacobian(
            x[..., : y.shape[-1]], y.diagonal(0, -2, -1)
        )
        return terms.sum(-1)

    def forward_shape(self, shape: Any) -> torch.Size:
        n = self._order(shape[-1])
        return torch.Size((*shape[:-1], n, n))

    def inverse_shape(self, shape: Any) -> torch.Size:
        n = shape[-1] - (self._diagonal is None)
        return torch.Size((*shape[:-2], n * (n + 1) // 2))


class _Mirror(Transform):
    """Copies a lower triangle above the diagonal."""

    domain = constraints.lower_triangular
    codomain = constraints.symmetric
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        return x.tril() + x.tril(-1).mT

    def _inverse(self, y: Tensor) -> Tensor:
        return y.tril()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-2])


class _Gram(Transform):
    """Takes a Cholesky factor L to L·Lᵀ, symmetric to the last bit."""

    domain = constraints.lower_cholesky
    codomain = constraints.positive_definite
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        product = x @ x.mT
        return (product + product.mT) / 2

    def _inverse(self, y: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(y)
        return torch.where(failed[..., None, None] == 0, factor, math.nan)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        n = x.shape[-1]
        powers = torch.arange(n, 0, -1, dtype=x.dtype, device=x.device)
        return n * math.log(2) + (powers * x.diagonal(0, -2, -1).log()).sum(-1)


def matrix_bijection(constraint: constraints.Constraint) -> Transform | None:
    triangle = _Triangle(transforms.AffineTransform(0, 1))
    factor = _Triangle(transforms.ExpTransform())
    known: list[tuple[Any, list[Transform]]] = [
        (constraints.square, []),
        (constraints.lower_triangular, [triangle]),
        (constraints.symmetric, [triangle, _Mirror()]),
        (constraints.lower_cholesky, [factor]),
        (constraints.positive_definite, [factor, _Gram()]),
        (constraints.positive_semidefinite, [factor, _Gram()]),  # singular ones have no volume
    ]
    if pyro := sys.modules.get("pyro.distributions.constraints"):
        known += [
            (pyro.softplus_lower_cholesky, [_Triangle(transforms.SoftplusTransform())]),
            (pyro.unit_lower_cholesky, [_Triangle(None)]),
        ]
    steps = next((steps for kind, steps in known if type(kind) is type(constraint)), None)
    return None if steps is None else ComposeTransform(steps)
