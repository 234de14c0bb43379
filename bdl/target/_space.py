"""Maps between named, constrained values and one flat, unconstrained vector."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.constraints import Constraint

from bdl._tensors import element_names

Values = dict[str, Tensor]


def bijection(name: str, constraint: Any) -> Transform:
    if isinstance(constraint, Transform) and constraint.bijective:
        return constraint
    if not isinstance(constraint, Constraint):
        raise ValueError(
            f"the constraint of {name!r} must be one of torch.distributions.constraints, or a "
            f"bijective Transform; got {constraint!r}"
        )
    if constraint.is_discrete:
        return torch.distributions.identity_transform
    try:
        return biject_to(constraint)
    except NotImplementedError:
        raise ValueError(
            f"torch has no bijection to {constraint}, the constraint of {name!r}; for a covariance "
            "matrix, use positive scales and a corr_cholesky factor"
        ) from None


def push_forward(transform: Transform, free: Tensor) -> tuple[Tensor, Any]:
    """The constrained value, and the log Jacobian summed over it."""
    if transform == torch.distributions.identity_transform:
        return free, 0.0
    value = transform(free)
    return value, transform.log_abs_det_jacobian(free, value).sum()


class Layout:
    """Where each variable's unconstrained coordinates lie in the flat vector."""

    def __init__(self, free: Mapping[str, Tensor]) -> None:
        self._parts = {name: (value.shape, value.dtype) for name, value in free.items()}
        self.sizes = [value.numel() for value in free.values()]
        self._dtype = functools.reduce(torch.promote_types, (v.dtype for v in free.values()))
        self._dtype = torch.promote_types(self._dtype, torch.float32)

    def pack(self, free: Mapping[str, Tensor]) -> Tensor:
        return torch.cat([free[name].reshape(-1).to(self._dtype) for name in self._parts])

    def unpack(self, flat: Tensor) -> Values:
        pieces = flat.split(self.sizes) if len(self.sizes) > 1 else (flat,)
        return {
            name: piece.reshape(shape).to(dtype)
            for (name, (shape, dtype)), piece in zip(self._parts.items(), pieces, strict=True)
        }

    def slices(self) -> dict[str, slice]:
        ends = itertools.accumulate(self.sizes)
        spans = zip(self._parts, self.sizes, ends, strict=True)
        return {name: slice(end - size, end) for name, size, end in spans}

    def names(self) -> list[str]:
        return [e for name, (shape, _) in self._parts.items() for e in element_names(name, shape)]
