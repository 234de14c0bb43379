"""What the samplers that move in a target's unconstrained space share."""

from collections.abc import Callable

import torch
from torch import Tensor

from bdl._inference.batched import BatchedDensity
from bdl._inference.driver import Tensors
from bdl._inference.targets import check_gradient, constrained
from bdl.target import FlatTarget


def start(
    flat: FlatTarget, chains: int, *rows: Tensor, gradient: bool
) -> tuple[BatchedDensity, Tensor]:
    """The batched density, and starting points spread around `init` so that R-hat can tell."""
    centre = flat.init
    if gradient:
        check_gradient(flat)
    offsets = torch.rand(chains, len(centre), dtype=centre.dtype, device=centre.device) * 2 - 1
    density = BatchedDensity(flat.log_prob, centre + 1e-4 * offsets, *rows, gradient=gradient)
    for _ in range(30):
        results = density.by_loop(centre + offsets, *rows)
        usable = torch.column_stack(results).isfinite().all(1, keepdim=True)
        if usable.all():
            break
        offsets = torch.where(usable, offsets, -offsets / 2)
    return density, centre + offsets * usable


def constrain(flat: FlatTarget) -> Callable[[Tensors], Tensors]:
    return lambda states: constrained(flat, states["position"])
