"""What the samplers that move in a target's unconstrained space share."""

from collections.abc import Callable

import torch
from torch import Tensor

from bdl.mcmc._driver import Tensors
from bdl.target import Target
from bdl.target._batched import BatchedDensity
from bdl.target._use import check_gradient, constrained


def start(
    target: Target, chains: int, *rows: Tensor, gradient: bool
) -> tuple[BatchedDensity, Tensor]:
    """The batched density, and starting points spread around `init` so that R-hat can tell."""
    centre = target._flat_init()
    if gradient:
        check_gradient(target, centre)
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
        values = constrained(target, flat)
        return {n: v.unflatten(0, states["position"].shape[:2]) for n, v in values.items()}

    return convert
