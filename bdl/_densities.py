"""A user's density: the value that it returns, and the change to unconstrained variables."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import IndependentTransform, Transform, biject_to, constraints
from torch.distributions.constraints import Constraint

from bdl._matrices import matrix_bijection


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
    if isinstance(constraint, constraints.independent):
        inner = bijection(name, constraint.base_constraint)
        return IndependentTransform(inner, constraint.reinterpreted_batch_ndims)
    if isinstance(constraint, constraints.MixtureSameFamilyConstraint):
        # Where the components have bounds of their own, their union may have gaps.
        shared = constraint.base_constraint
        if not any(isinstance(bound, Tensor) for bound in vars(elementwise(shared)).values()):
            return bijection(name, shared)
    try:
        return biject_to(constraint)
    except NotImplementedError:
        if (transform := matrix_bijection(constraint)) is not None:
            return transform
    raise ValueError(
        f"no bijection leads to {constraint}, the constraint of {name!r}. Give a bijective "
        "Transform in its place, or compute the variable from others: a point on a sphere is a "
        "standard normal vector divided by its norm."
    )


def elementwise(constraint: Any) -> Any:
    """A constraint without the wrappers that only group its elements into events."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def push_forward(transform: Transform, free: Tensor) -> tuple[Tensor, Any]:
    """The constrained value, and the log Jacobian summed over it."""
    if transform == torch.distributions.identity_transform:
        return free, 0.0
    value = transform(free)
    return value, transform.log_abs_det_jacobian(free, value).sum()
