"""A user's density: the value that it returns, and the change to unconstrained variables."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.constraints import Constraint


def as_scalar(value: Any, like: Tensor) -> Tensor:
    """A density's result as a tensor; one computed with NumPy arrives as a number."""
    if not isinstance(value, Tensor):
        try:
            value = torch.as_tensor(value, dtype=like.dtype, device=like.device)
        except (TypeError, RuntimeError):
            raise ValueError(f"log_prob must return a scalar, got {type(value).__name__}") from None
    if value.ndim:
        raise ValueError(
            f"log_prob must return a scalar, got shape {list(value.shape)}: add .sum() to its terms"
        )
    return value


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
