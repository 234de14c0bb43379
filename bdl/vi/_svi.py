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
    """What `svi` needs of a model.

    The model has global variables, and local variables for each data point. Given the data and the
    local variables, the global ones must follow an exponential family. Their guide is a member of
    that family, and the methods get its natural parameter as `natural`.
    """

    prior: Tensor
    """The prior's natural parameter."""

    def statistics(self, natural: Tensor, batch: Any) -> Tensor:
        """The expected sufficient statistics, averaged over the batch.

        Args:
            natural: The guide's natural parameter. The batch's local variables are fitted to it.
            batch: One item of the `batches` that `svi` was given.
        """

    def estimates(self, natural: Tensor) -> Tensor:
        """The quantities whose precision decides when to stop, such as posterior means.

        Args:
            natural: The guide's natural parameter.
        """

    def elbo(self, natural: Tensor, batch: Any, num_data: int) -> Tensor:
        """The ELBO of all the data, estimated from one batch.

        Args:
            natural: The guide's natural parameter.
            batch: One item of the `batches` that `svi` was given.
            num_data: The number of points in all the data.
        """


@dataclass(frozen=True)
class NaturalFit:
    """The result of `svi`.

    Attributes:
        natural: The natural parameter of the fitted guide.
        history: Estimates of the ELBO during the run.
        steps: The step at which each of those estimates was made.
        converged: Whether the model's estimates became as precise as `tolerance` asks.
    """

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
    """Fit a conditionally conjugate model from minibatches (Hoffman et al. 2013).

    This is stochastic variational inference. It follows the natural gradient of the ELBO, and its
    memory does not grow with the data. Step t moves the guide's natural parameter λ:

        λ ← (1 - ρ)·λ + ρ·(prior + num_data · statistics),   ρ = (t + delay)^-forgetting

    The result is the average of λ over the last three quarters of the run.

    Args:
        model: An object with the four members of `ConjugateModel`.
        batches: The data, in random order. They are read again when they end, unless they are an
            iterator.
        num_data: The number of points in all the data.
        init: The natural parameter to start from.
        delay: A larger value makes the first steps shorter.
        forgetting: How fast the steps shrink. It must be above 0.5 and at most 1.
        tolerance: The run stops once the standard error of the model's estimates is under this.
        max_steps: The most batches to read.
        progress: Whether to show a progress bar on a terminal.

    Returns:
        The fitted natural parameter, and the course of the ELBO.

    Example:
        ```python
        import torch
        from torch.distributions import Beta, kl_divergence
        import bdl


        class Coin:  # the guide is a Beta distribution, given by its counts of heads and tails
            prior = torch.ones(2)

            def statistics(self, natural, flips):
                return torch.stack([flips.mean(), 1 - flips.mean()])

            def estimates(self, natural):
                return natural / natural.sum()

            def elbo(self, natural, flips, num_data):
                log_chances = natural.digamma() - natural.sum().digamma()
                fit = num_data * self.statistics(natural, flips) @ log_chances
                return fit - kl_divergence(Beta(*natural), Beta(*self.prior))


        flips = (torch.rand(10_000) < 0.3).float()
        fit = bdl.vi.svi(Coin(), flips.split(500), num_data=10_000, init=torch.ones(2))
        assert abs(fit.natural[0] / fit.natural.sum() - flips.mean()) < 0.01
        ```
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
