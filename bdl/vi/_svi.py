"""Stochastic variational inference for conditionally conjugate models."""

import itertools
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from bdl import _checks
from bdl._errors import ConvergenceWarning, DivergenceError
from bdl._inference.streams import passes
from bdl._progress import progress_bar

_BLOCKS = 32
_FIRST_BLOCK = 8


class ConjugateModel(Protocol):
    """What `svi` needs of a model whose global variables have an exponential-family conditional."""

    prior: Tensor
    """The prior's natural parameter."""

    def statistics(self, natural: Tensor, batch: Any) -> Tensor:
        """Fit the batch's local factors; return its mean expected sufficient statistics."""

    def estimates(self, natural: Tensor) -> Tensor:
        """The quantities whose precision decides when to stop, such as posterior means."""

    def elbo(self, natural: Tensor, batch: Any, num_data: int) -> Tensor:
        """The ELBO of all the data, estimated from the batch."""


@dataclass(frozen=True)
class NaturalFit:
    """The result of `svi`. `history` holds estimates of the ELBO, made at the steps in `steps`."""

    natural: Tensor
    history: list[float]
    steps: list[int]
    converged: bool


def _is_precise(
    model: ConjugateModel, blocks: list[Tensor], memory: float, tolerance: float
) -> bool:
    """`memory` is the share of the run so far that one step remembers."""
    # The first quarter is the approach. The rest makes six stretches of an eighth each, whose
    # spread understates the error as far as they remember each other.
    stretches = torch.stack(blocks[len(blocks) // 4 :]).tensor_split(6)
    estimates = torch.stack([model.estimates(stretch.mean(0)) for stretch in stretches])
    error = estimates.std(0).max() * ((1 + 2 * 8 * memory) / 6) ** 0.5
    drift = (estimates[:3].mean(0) - estimates[3:].mean(0)).abs().max()
    return bool(error < tolerance and drift < 3 * tolerance)


def svi(
    model: ConjugateModel,
    batches: Iterable[Any],
    num_data: int,
    init: Tensor,
    *,
    delay: float = 1.0,
    forgetting: float = 0.6,
    tolerance: float = 0.0025,
    max_steps: int = 100_000,
    progress: bool = True,
) -> NaturalFit:
    """Natural-gradient ascent of the ELBO, in constant memory (Hoffman et al. 2013).

    Step t moves the natural parameter λ ← (1 - ρ)·λ + ρ·(prior + num_data · statistics), with
    ρ = (t + delay)^-forgetting. The result averages λ over the last three quarters of the run,
    which stops once the standard error of the model's estimates is under `tolerance`. The batches
    must come in random order, and are read again if they end, unless they are an iterator.
    """
    num_data, max_steps = (
        _checks.integer("num_data", num_data, 1),
        _checks.integer("max_steps", max_steps, 1),
    )
    delay, tolerance = (
        _checks.non_negative("delay", delay),
        _checks.positive("tolerance", tolerance),
    )
    if not 0.5 < _checks.finite("forgetting", forgetting) <= 1:
        raise ValueError(f"forgetting must be above 0.5 and at most 1, got {forgetting}")
    natural, total = init.clone(), torch.zeros_like(init)
    blocks: list[Tensor] = []
    history, steps = list[float](), list[int]()
    length, filled, step, converged = _FIRST_BLOCK, 0, 0, False
    stream = progress_bar(itertools.islice(passes(batches), max_steps), "fitting", progress)
    for step, batch in enumerate(stream, 1):
        proposed = model.prior.add(model.statistics(natural, batch), alpha=num_data)
        natural = natural.lerp(proposed, rate := (step + delay) ** -forgetting)
        total += natural
        if (filled := filled + 1) < length:
            continue
        blocks.append(total / length)
        total, filled = torch.zeros_like(total), 0
        if len(blocks) % 4:
            continue
        history.append(model.elbo(natural, batch, num_data).item())
        steps.append(step)
        if not natural.isfinite().all():
            break
        if len(blocks) >= _BLOCKS // 2 and (
            converged := _is_precise(model, blocks, 1 / (rate * step), tolerance)
        ):
            break
        if len(blocks) == _BLOCKS:
            blocks, length = list(torch.stack(blocks).unflatten(0, (-1, 2)).mean(1)), 2 * length
    if step == 0:
        raise ValueError("there were no batches; is the stream empty, or already used up?")
    if not natural.isfinite().all():
        raise DivergenceError(f"the natural parameter is not finite by step {step}: check the data")
    if not converged:
        remedy = (
            "raise max_steps" if step == max_steps else "the stream ended, so give it more data"
        )
        warnings.warn(
            f"the estimates were not within {tolerance:g} after {step} steps: {remedy}, or raise "
            "tolerance or the batch size",
            ConvergenceWarning,
            stacklevel=2,
        )
    average = torch.stack(blocks[len(blocks) // 4 :]).mean(0) if blocks else natural
    return NaturalFit(average, history, steps, converged)
