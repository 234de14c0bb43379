"""The power and the conformal sets of classes, tokens, pixels and yes-or-no labels.

A class's score is the logarithm of the odds against it, once the probabilities are raised to a
power. It orders the classes as their probabilities do, but does not saturate near 1.
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from bdl import _outputs
from bdl.ensemble import _factor_grid
from bdl.ensemble._class_mixture import ClassMixture
from bdl.ensemble._conformal import Scores, pick_targets

_POWERS = _factor_grid.candidates(12)
_MASKED = -1e8  # a log probability below this stands for -inf
_TIE = 1e-5  # the same input may be rounded differently in another batch
_FEWEST_TO_SPLIT, _ONE_IN = 200, 10


@dataclass(frozen=True)
class ClassRule:
    power: float
    score_power: float  # chosen without the examples behind `scores`
    scores: Scores
    examples: int
    may_split: bool

    @property
    def factor(self) -> float:
        return self.power

    def examples_for(self, scored: int) -> int:
        """How many held-out examples leave this many to be scored."""
        splits = self.may_split and max(scored, self.examples) >= _FEWEST_TO_SPLIT
        return scored + (scored - 1) // (_ONE_IN - 1) if splits else scored

    def rescaled(self, mixture: ClassMixture) -> ClassMixture:
        return mixture.raised_to(self.power)

    def sets(self, mixture: ClassMixture, level: float) -> Tensor:
        threshold = self.scores.threshold(level).item()
        if math.isfinite(threshold):
            threshold += _TIE * (1 + self.score_power + abs(threshold))
        return _log_odds_against(mixture.raised_to(self.score_power).log_probs) <= threshold


def _log_odds_against(log_probs: Tensor) -> Tensor:
    top = log_probs.argmax(-1, keepdim=True)
    # 1 - p is precise for every class but the most probable.
    rest_of_top = log_probs.scatter(-1, top, -math.inf).logsumexp(-1, keepdim=True)
    return (-log_probs.exp()).log1p().scatter(-1, top, rest_of_top) - log_probs


class ClassTally:
    """What each held-out example says of every candidate power."""

    def __init__(self, generator: torch.Generator) -> None:
        self._generator, self._may_split = generator, False
        self._sums: list[Tensor] = []  # [example, power, (log-likelihood, scores, count)]
        self._scores: list[Tensor] = []  # [target, power]
        self._sizes: list[Tensor] = []  # [example]

    @property
    def is_empty(self) -> bool:
        return not any(map(len, self._sizes))

    def add(self, mixture: ClassMixture, targets: Tensor) -> None:
        classes = mixture.log_probs.shape[-1]
        _outputs.check_classes(targets, classes, mixture.ignore_index)
        self._may_split |= classes > 2  # no power changes the order of two classes' scores
        targets = targets.long().reshape(mixture.shape[:1].numel(), -1)
        counted = targets != (-1 if mixture.ignore_index is None else mixture.ignore_index)
        picked = pick_targets(counted, self._generator)

        log_probs = mixture.log_probs.reshape(*targets.shape, classes)[counted]
        of_target = log_probs.gather(1, targets[counted][:, None])
        gaps = (log_probs - of_target).scatter(1, targets[counted][:, None], -math.inf)
        is_masked = of_target[:, 0] < _MASKED
        # No power changes the likelihood of a masked class, or of the only class that is left.
        informs = counted.masked_scatter(counted, ~is_masked & (gaps.amax(1) > _MASKED))

        sums, scores = [], []
        for power in _POWERS:
            found = (power * gaps).logsumexp(1).masked_fill(is_masked, math.inf)
            odds = found.new_zeros(targets.shape).masked_scatter(counted, found)
            terms = torch.stack([F.logsigmoid(-odds), odds, torch.ones_like(odds)])
            sums.append(_factor_grid.total(terms.where(informs, 0), 2).T)
            scores.append(odds[picked])
        sizes = picked.sum(1).cpu()
        self._sums.append(torch.stack(sums, 1)[sizes > 0])
        self._scores.append(torch.stack(scores, 1).cpu())
        self._sizes.append(sizes[sizes > 0])

    def rule(self) -> ClassRule:
        sums, sizes = torch.cat(self._sums), torch.cat(self._sizes)
        examples = len(sizes)
        if (power := _best_power(sums)) == _POWERS[0]:
            _factor_grid.warn_of_limit(power, "the predictions are no better than chance")

        # Scores at a power that was fitted to them would be too good. So it is fitted to other
        # examples, or, if there are none to spare, fixed so high that only the best rival counts.
        is_scored, choice = torch.ones_like(sizes, dtype=torch.bool), len(_POWERS) - 1
        if self._may_split and examples >= _FEWEST_TO_SPLIT:
            order = torch.randperm(examples, generator=self._generator, device="cpu")
            is_scored = order >= examples // _ONE_IN
            wanted = _best_power(sums[~is_scored])
            choice = min(range(len(_POWERS)), key=lambda i: abs(math.log(_POWERS[i] / wanted)))
        scores = torch.cat([batch[:, choice, None] for batch in self._scores])
        kept = Scores.of(scores[is_scored.repeat_interleave(sizes)], sizes[is_scored])
        return ClassRule(power, _POWERS[choice], kept, examples, self._may_split)


def _best_power(sums: Tensor) -> float:
    log_likelihoods, scores, counts = sums.sum(0).unbind(1)
    if log_likelihoods[-1] < log_likelihoods.max() * (1 + _TIE):
        return _factor_grid.best_factor(_POWERS, log_likelihoods)
    # With no mistake the likelihood rises for ever. By Laplace's rule of succession, each target
    # then counts as wrong with probability 1 / (n + 2). That is no reason to be less sure.
    return max(_factor_grid.best_factor(_POWERS, log_likelihoods + scores / (counts + 2)), 1.0)
