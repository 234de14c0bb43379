"""Finds out by trial how the simulator is to be called."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from bdl._vmap import trying
from bdl.abc._calls import (
    Call,
    Function,
    ShapeError,
    draw_alike,
    leaving_no_trace,
    numpy_rows,
    refusal,
    shares_noise,
    watched,
)
from bdl.abc._observed import Observed

_TRIALS = 30  # since a simulator may fail for a part of the prior


def odd_size(least: int, *shapes: torch.Size) -> int:
    """A size that no dimension has, so that nothing broadcasts by chance."""
    size = max(least, 2)
    while any(size in shape for shape in shapes):
        size += 1
    return size


def simulator(
    simulate: Function, batched: bool | None, prior: Distribution, observed: Observed, chunk: int
) -> tuple[Call, Tensor]:
    """The way to call `simulate`, and the data sets of the trial."""
    if not callable(simulate):
        raise ValueError(f"simulate must be a function, got {simulate!r}")
    shape = observed.values.shape
    together = Call("a batch", simulate, observed.read_batch, None, shape)
    singly = Call("one NumPy array", simulate, observed.read_one, numpy_rows, shape)
    calls = [together, singly] if batched is None else [together if batched else singly]
    size = odd_size(2, shape, prior.batch_shape, prior.event_shape)
    errors: dict[str, Exception] = {}
    for _ in range(_TRIALS):
        theta = prior.sample((size,))
        for call in calls:
            try:
                data, is_noisy, is_hidden = watched(call, theta)
            except Exception as error:
                errors.setdefault(call.manner, error)
                continue
            if call is together and is_hidden and batched is None:
                # Written for one θ, it would give the same noise to every row of a batch.
                with trying(), leaving_no_trace(singly, theta.device):
                    if not draw_alike(call, theta, singly, theta) and len(singly(theta).values):
                        return singly, data
            if call is together and is_noisy:
                call.row_by_row = shares_noise(call, theta[0], chunk)
            return call, data
    if batched is not None and not isinstance(first := errors[calls[0].manner], ShapeError):
        raise first
    raise refusal("simulate", f"data shaped like observed, {list(shape)},", errors)
