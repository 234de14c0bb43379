"""Where `prior_mean="initial"` centres the prior: on each tensor as it is when it first moves.

Until then, weights may still be loaded, broadcast, sharded or materialised. A frozen tensor never
moves, so it costs no copy.
"""

from typing import Any

from torch import Tensor

from bdl.optim import _layout, _options
from bdl.optim._options import Group


def check_has_spread(groups: list[Group]) -> None:
    """Refuse a `prior_mean` that was asked for these groups, and acts on none of them."""
    centred = list(filter(_options.is_centred, groups))
    if centred and not any(map(_options.weight_decay, centred)):
        raise ValueError(
            'prior_mean="initial" needs a prior to centre, but the prior is flat: give prior_std, '
            "and see that no group replaces it with a weight_decay of 0"
        )


def centre(
    param: Tensor, state: dict[str, Any], weight: Tensor, rounding_error: Tensor | None, lr: float
) -> None:
    """Set the prior's mean before a step of size `lr`, unless an earlier step has fixed it."""
    if state.get("prior_mean_fixed"):
        return
    mean = _layout.state_buffer(state, "prior_mean", param, weight).copy_(weight)
    if rounding_error is not None:
        mean.add_(rounding_error)
    # torch.distributed.checkpoint takes a step at lr = 0 before it loads the weights.
    state["prior_mean_fixed"] = lr > 0


def peek_centre(param: Tensor, state: dict[str, Any]) -> Tensor:
    """The mean that the coming step will use. This changes nothing."""
    return state["prior_mean"] if state.get("prior_mean_fixed") else param
