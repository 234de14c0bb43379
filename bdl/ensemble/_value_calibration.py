"""The scale and the conformal intervals of values and counts.

A target's score is its distance from the median, in units of the distance from there to the 5% or
the 95% quantile. These are the posterior's own, so fitting the scale cannot affect the coverage.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from bdl.ensemble import _factor_grid
from bdl.ensemble._conformal import MOST_TARGETS, Scores, Table, pick_targets
from bdl.ensemble._rescaled_values import StretchedMixture, overdispersed
from bdl.ensemble._value_mixture import ValueMixture

_SCALES = _factor_grid.candidates(20)
_TAIL = 0.05
_NEGLIGIBLE_EXCESS = 1e-3
_TIE = 4  # in units of the last place: the same input may be rounded differently in another batch

Rescaled = ValueMixture | StretchedMixture


def _outputs_in(shape: torch.Size) -> int:
    """How many outputs are calibrated apart: those of a short vector, but not an image's pixels."""
    size = shape[1:].numel()
    return size if size in shape[1:] and size <= MOST_TARGETS else 1


def _for_each_output(values: Tensor, mixture: ValueMixture) -> Tensor:
    """One number for all outputs or one for each, ready to broadcast against the mixture."""
    if len(values) not in (1, _outputs_in(mixture.shape)):
        raise ValueError(
            f"the held-out examples each had {len(values)} outputs, but this prediction has shape "
            f"{list(mixture.shape)}. If these are sequences, calibrate on batches of several "
            "lengths, and all positions will be treated alike."
        )
    return values.reshape(mixture.shape[1:] if len(values) > 1 else ()).to(mixture.like)


def _rescaler(mixture: ValueMixture) -> Callable[[Tensor], Rescaled]:
    if mixture.is_poisson:
        return lambda factor: overdispersed(mixture, factor)
    if not mixture.is_unbounded:  # a stretch would give probability to impossible values
        return lambda factor: mixture
    centre = mixture.centre()
    return lambda factor: StretchedMixture(mixture, centre, factor)


def _median_and_reach(mixture: ValueMixture) -> tuple[Tensor, Tensor, Tensor]:
    """The median, and the units of distance below it and above it."""
    low, median, high = mixture.landmarks(_TAIL)
    if mixture.is_discrete:  # the three may be the same count
        return median, median - low + 0.5, high - median + 0.5
    precision = torch.finfo(median.dtype)
    least = precision.eps * median.abs() + precision.tiny
    return median, (median - low).maximum(least), (high - median).maximum(least)


@dataclass(frozen=True)
class ValueRule:
    scales: Tensor  # one for all outputs, or one for each
    scores: Scores
    examples: int

    @property
    def factor(self) -> float | Tensor:
        return self.scales.item() if len(self.scales) == 1 else self.scales.clone()

    def examples_for(self, scored: int) -> int:
        return scored

    def rescaled(self, mixture: ValueMixture) -> Rescaled:
        return _rescaler(mixture)(_for_each_output(self.scales, mixture))

    def interval(self, mixture: ValueMixture, level: float) -> tuple[Tensor, Tensor]:
        threshold = _for_each_output(self.scores.threshold(level), mixture)
        median, below, above = _median_and_reach(mixture)
        rounding = _TIE * torch.finfo(median.dtype).eps
        below, above = (
            threshold * reach * (1 + rounding) + rounding * median.abs() for reach in (below, above)
        )
        lower, upper = median - below, median + above
        if mixture.is_discrete:
            lower, upper = lower.ceil(), upper.floor()
        return lower.clamp(*mixture.bounds), upper.clamp(*mixture.bounds)


class ValueTally:
    """The held-out scores, and the log-likelihood of every candidate scale."""

    def __init__(self, generator: torch.Generator) -> None:
        self._generator = generator
        self._log_likelihoods: dict[int, Tensor] = {}  # [scale, output], by the number of outputs
        self._scores = Table(dtype=torch.float64)  # of each picked target
        self._sizes = Table(dtype=torch.long)  # how many of those each example has
        self._outputs: set[int] = set()
        self._are_counts = False

    @property
    def is_empty(self) -> bool:
        return not len(self._sizes.all)

    def add(self, mixture: ValueMixture, targets: Tensor) -> None:
        targets, (least, most) = targets.to(mixture.like), mixture.bounds
        if not (possible := (least <= targets) & (targets <= most) & targets.isfinite()).all():
            raise ValueError(
                f"a held-out target is {targets[~possible][0].item():g}, which the likelihood "
                "rules out: leave such rows out, or use another likelihood"
            )
        self._outputs.add(_outputs_in(mixture.shape))
        self._are_counts = mixture.is_poisson
        if mixture.is_poisson or mixture.is_unbounded:
            self._add_log_likelihoods(mixture, targets)

        median, below, above = _median_and_reach(mixture)
        scores = torch.maximum((median - targets) / below, (targets - median) / above)
        scores = scores.reshape(mixture.shape[:1].numel(), -1)
        picked = pick_targets(torch.ones_like(scores, dtype=torch.bool), self._generator)
        self._scores.append(scores[picked].cpu())
        self._sizes.append(picked.sum(1).cpu())

    def _add_log_likelihoods(self, mixture: ValueMixture, targets: Tensor) -> None:
        # Outputs with a joint density share their scale.
        outputs = _outputs_in(mixture.shape) if mixture.shape == mixture.batch_shape else 1
        rescaled = _rescaler(mixture)
        scales = targets.new_tensor([self._scale(candidate) for candidate in _SCALES])
        log_probs = (rescaled(scale).log_prob(targets).reshape(-1, outputs) for scale in scales)
        found = torch.stack([log_prob.sum(0) for log_prob in log_probs]).cpu().double()
        self._log_likelihoods[outputs] = found + self._log_likelihoods.get(outputs, 0)

    def _scale(self, candidate: float) -> float:
        """For counts, a candidate is the variance that is added, as a share of what there was."""
        if not self._are_counts:
            return candidate
        return math.sqrt(1 + candidate) if candidate > _NEGLIGIBLE_EXCESS else 1.0

    def _best_scale(self, log_likelihoods: Tensor) -> float:
        # If every count is 0, an endless dispersion would predict them perfectly.
        if self._are_counts and log_likelihoods[-1] > -1:
            return 1.0
        return self._scale(_factor_grid.best_factor(_SCALES, log_likelihoods))

    def rule(self) -> ValueRule:
        tables = list(self._log_likelihoods.values())
        if len(tables) > 1:
            tables = [torch.cat(tables, 1).sum(1, keepdim=True)]
        found = [self._best_scale(curve) for curve in tables[0].T] if tables else [1.0]
        if (largest := self._scale(_SCALES[-1])) in found:
            _factor_grid.warn_of_limit(largest, "the errors are so large")
        elif _SCALES[0] in found:
            _factor_grid.warn_of_limit(_SCALES[0], "the predictions have next to no error")

        outputs = max(self._outputs) if len(self._outputs) == 1 else 1
        scores = Scores.of(self._scores.all.view(-1, outputs), self._sizes.all // outputs)
        scales = torch.tensor(found, dtype=torch.float64, device="cpu")
        return ValueRule(scales, scores, scores.examples)
