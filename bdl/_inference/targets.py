"""What every method checks of a target before it starts, and of its draws afterwards."""

from collections.abc import Iterable

import torch
from torch import Tensor

from bdl._inference.failures import kind_of, quoted
from bdl._vmap import validation
from bdl.target import FlatTarget, Target


def device_of(target: object) -> torch.device:
    if not isinstance(target, Target):
        raise TypeError(
            f"expected a bdl.Target, got {type(target).__name__}: wrap it as "
            "bdl.Target(log_prob, init) or bdl.Target.from_pyro(model, *args)"
        )
    return next(iter(target.init.values())).device


def check_gradient(flat: FlatTarget) -> None:
    if torch.is_inference_mode_enabled():
        raise ValueError(
            "this method needs gradients, which torch's inference mode turns off: call it, and "
            "make the target and its data, outside torch.inference_mode(). no_grad() does no harm."
        )
    advice = "Write it with torch operations, or use metropolis or bbvi, which need none."
    try:
        with torch.enable_grad():
            point = flat.init.clone().requires_grad_()
            (gradient,) = torch.autograd.grad(flat.log_prob(point), point)
    except RuntimeError as error:
        raise ValueError(f"log_prob has no gradient ({error}). {advice}") from error
    if not (finite := gradient.isfinite()).all():
        name = flat.names[int((~finite).nonzero()[0])]
        raise ValueError(f"the gradient for {name} is not finite at init: start somewhere else")


def left_support(flat: FlatTarget, points: Tensor, spans: Iterable[slice]) -> str | None:
    """A sentence if a distribution refuses the outermost of the points [n, d] in any span.

    The fast routes skip the distributions' checks, and some then have a density where they should
    have none.
    """
    ends = []
    for span in spans:
        if (table := points[:, span]).numel():
            ends += [table.amin(1).argmin(), table.amax(1).argmax()]
    try:
        with torch.no_grad(), validation(True):
            for index in torch.stack(ends).unique():
                flat.log_prob(points[index])
    except Exception as error:
        if kind_of(error) != "support":
            return f"log_prob fails at one of the draws, with {quoted(error)}"
        return (
            "the draws left the support of a distribution, so they are wrong, and a variable lacks "
            f"its entry in constraints. {quoted(error)}"
        )
    return None


def constrained(flat: FlatTarget, points: Tensor) -> dict[str, Tensor]:
    """The user's variables at points [..., d] of the unconstrained space, if they are valid."""
    if problem := left_support(flat, points.flatten(0, -2), flat.slices.values()):
        raise ValueError(f"{problem}.")
    return flat.constrain(points)
