"""What the samplers that move in a target's unconstrained space share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bdl.mcmc._driver import Tensors
from bdl.target import Target
from bdl.target._batched import BatchedDensity, map_rows
from bdl.target._guards import validation


def device_of(target: Any) -> torch.device:
    if not isinstance(target, Target):
        raise TypeError(
            f"expected a bdl.Target, got {type(target).__name__}: wrap it as "
            "bdl.Target(log_prob, init) or bdl.Target.from_pyro(model, *args)"
        )
    return target._device


def _check_gradient(target: Target, point: Tensor) -> None:
    advice = "Write it with torch operations, or use metropolis, which needs no gradient."
    try:
        with torch.enable_grad():
            point = point.clone().requires_grad_()
            (gradient,) = torch.autograd.grad(target._flat_log_prob(point), point)
    except RuntimeError as error:
        raise ValueError(f"log_prob has no gradient ({error}). {advice}") from error
    if not (finite := gradient.isfinite()).all():
        name = target._layout.names()[int((~finite).nonzero()[0])]
        raise ValueError(f"the gradient for {name} is not finite at init: start somewhere else")


def start(
    target: Target, chains: int, *rows: Tensor, gradient: bool
) -> tuple[BatchedDensity, Tensor]:
    """The batched density, and starting points spread around `init` so that R-hat can tell."""
    centre = target._flat_init()
    if gradient:
        _check_gradient(target, centre)
    offsets = torch.rand(chains, len(centre), dtype=centre.dtype, device=centre.device) * 2 - 1
    density = BatchedDensity(
        target._flat_log_prob, centre + 1e-4 * offsets, *rows, gradient=gradient
    )
    for _ in range(30):
        results = density._loop(centre + offsets, *rows)
        usable = torch.column_stack(results).isfinite().all(1, keepdim=True)
        if usable.all():
            break
        offsets = torch.where(usable, offsets, -offsets / 2)
    return density, centre + offsets * usable


def constrain(target: Target) -> Callable[[Tensors], Tensors]:
    def convert(states: Tensors) -> Tensors:
        flat = states["position"].flatten(0, 1)
        _check_support(target, flat)
        values = map_rows(target._constrain, flat)
        return {n: v.unflatten(0, states["position"].shape[:2]) for n, v in values.items()}

    return convert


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
            "the chains left the support of a distribution, so a variable lacks its entry in "
            f"constraints. {str(error).partition(', but found')[0]}."
        ) from error
