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
from bdl.ensemble._conformal import Scores, Table, pick_targets

_POWERS = _factor_grid.candidates(12)
_MASKED = -1e8  # a log probability below this stands for -inf
_NEGLIGIBLE = -60  # exp is many times slower where it underflows
_VALUES_AT_ONCE = 2**20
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


def _scores_at_each_power(log_probs: Tensor, targets: Tensor) -> Tensor:
    """The targets' scores, [target, power]."""
    of_target = log_probs.gather(1, targets[:, None])
    rivals = log_probs.scatter(1, targets[:, None], -math.inf)
    of_best_rival, powers = rivals.amax(1, keepdim=True), log_probs.new_tensor(_POWERS)
    exponents = powers[:, None] * (rivals - of_best_rival)[:, None]
    log_sum = exponents.clamp_(min=_NEGLIGIBLE).exp_().sum(2).log()
    scores = (log_sum + powers * (of_best_rival - of_target)).where(of_target > _MASKED, math.inf)
    return scores.where(of_best_rival > _MASKED, -math.inf)


class ClassTally:
    """What each held-out example says of every candidate power."""

    def __init__(self, generator: torch.Generator) -> None:
        self._generator, self._may_split = generator, False
        # For each example and power: the log-likelihood, the sum of the scores, and their number.
        self._sums = Table(len(_POWERS), 3, dtype=torch.float64)
        self._scores = Table(len(_POWERS), dtype=torch.float32)  # of each picked target
        self._sizes = Table(dtype=torch.long)  # how many of those each example has

    @property
    def is_empty(self) -> bool:
        return not len(self._sizes.all)

    def add(self, mixture: ClassMixture, targets: Tensor) -> None:
        classes = mixture.log_probs.shape[-1]
        _outputs.check_classes(targets, classes, mixture.ignore_index)
        self._may_split |= classes > 2  # no power changes the order of two classes' scores
        targets = targets.long().reshape(mixture.shape[:1].numel(), -1)
        counted = targets != (-1 if mixture.ignore_index is None else mixture.ignore_index)
        picked = pick_targets(counted, self._generator).cpu()
        sums = torch.zeros(len(targets), len(_POWERS), 3, dtype=torch.float64, device="cpu")
        log_probs, sizes = mixture.log_probs.reshape(-1, classes), picked.sum(1)
        rows = max(_VALUES_AT_ONCE // (len(_POWERS) * classes), 1)
        for places in counted.flatten().nonzero()[:, 0].split(rows):
            odds = _scores_at_each_power(log_probs[places], targets.flatten()[places]).cpu()
            places = places.cpu()
            self._scores.append(odds[picked.flatten()[places]])
            terms = torch.stack([F.logsigmoid(-odds), odds, torch.ones_like(odds)], -1).double()
            # No power changes the likelihood of a masked class, or of the only class that is left.
            informs = odds[:, 0].isfinite()
            sums.index_add_(0, places[informs] // targets.shape[1], terms[informs])
        self._sums.append(sums[sizes > 0])
        self._sizes.append(sizes[sizes > 0])

    def rule(self) -> ClassRule:
        sums, sizes = self._sums.all, self._sizes.all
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
        scores = self._scores.all[:, choice, None]
        kept = Scores.of(scores[is_scored.repeat_interleave(sizes)], sizes[is_scored])
        return ClassRule(power, _POWERS[choice], kept, examples, self._may_split)


def _best_power(sums: Tensor) -> float:
    log_likelihoods, scores, counts = sums.sum(0).unbind(1)
    if log_likelihoods[-1] < log_likelihoods.max() * (1 + _TIE):
        return _factor_grid.best_factor(_POWERS, log_likelihoods)
    # With no mistake the likelihood rises for ever. By Laplace's rule of succession, each target
    # then counts as wrong with probability 1 / (n + 2). That is no reason to be less sure.
    return max(_factor_grid.best_factor(_POWERS, log_likelihoods + scores / (counts + 2)), 1.0)
