"""What every method checks of a target before it starts, and of its draws afterwards."""

from typing import Any

import torch
from torch import Tensor

from bdl.target._batched import map_rows
from bdl.target._guards import validation
from bdl.target._space import Values
from bdl.target._target import Target


def device_of(target: Any) -> torch.device:
    if not isinstance(target, Target):
        raise TypeError(
            f"expected a bdl.Target, got {type(target).__name__}: wrap it as "
            "bdl.Target(log_prob, init) or bdl.Target.from_pyro(model, *args)"
        )
    return target._device


def check_gradient(target: Target, point: Tensor) -> None:
    advice = "Write it with torch operations, or use metropolis or bbvi, which need none."
    try:
        with torch.enable_grad():
            point = point.clone().requires_grad_()
            (gradient,) = torch.autograd.grad(target._flat_log_prob(point), point)
    except RuntimeError as error:
        raise ValueError(f"log_prob has no gradient ({error}). {advice}") from error
    if not (finite := gradient.isfinite()).all():
        name = target._layout.names()[int((~finite).nonzero()[0])]
        raise ValueError(f"the gradient for {name} is not finite at init: start somewhere else")


def _check_support(target: Target, flat: Tensor) -> None:
    """The fast routes skip the distributions' checks, so repeat them at the outermost draws."""
    ends = []
    for table in flat.split(target._layout.sizes, 1):
        if table.numel():
            ends += [table.amin(1).argmin(), table.amax(1).argmax()]
    try:
        with validation(True):
            for index in torch.stack(ends).unique():
                target._flat_log_prob(flat[index])
    except ValueError as error:
        raise ValueError(
            "the draws left the support of a distribution, so a variable lacks its entry in "
            f"constraints. {str(error).partition(', but found')[0]}."
        ) from error


def constrained(target: Target, flat: Tensor) -> Values:
    """The user's variables at points [n, d] of the unconstrained space."""
    _check_support(target, flat)
    return map_rows(target._constrain, flat)
