"""How well some weights predict the rows that judge them, as they are and once rescaled."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, distributions
from torch.nn import functional as F

from bdl import _outputs
from bdl._rows import Rows
from bdl.sampling._minibatch._search import mixture
from bdl.sampling._problem import Problem
from bdl.sampling._survey import batches_of

_MOST_VALUES = 10**7  # kept of one prediction, which for pixels or tokens may be huge
_SCALES = [2 ** (step / 8) for step in range(-16, 17)]
# What a trial may lose, in nats for each target. It pools two samples, and the whole ensemble does
# better. Classes that are easy to predict may lose only a share of their small NLL.
_ALLOWED, _SHARE, _UNSCALED_TIMES, _ALLOWED_FOR_VALUES = 0.01, 0.04, 4.0, 0.02
_ALLOWED_IF_SEEN, _SHARE_IF_SEEN = 0.05, 0.3
_CHANCE = 2.0  # nats in all, which one doubtful row can make
_UNFITTED_GAIN = 0.2  # nats for each target


class Score(NamedTuple):
    nll: float
    rescaled: float | None  # of classes, with the pooled logits times the best factor
    targets: int


FAILED = Score(math.inf, None, 0)


def predict(problem: Problem, rows: Rows) -> tuple[Tensor, Tensor | None]:
    """The log probabilities [target, class] and the labels, or else those of the targets alone."""
    log_probs, labels, values = [], [], 0
    for batch in batches_of(rows):
        part, classes = _predict_batch(problem, batch)
        log_probs.append(part.cpu())
        labels += [] if classes is None else [classes.cpu()]
        if (values := values + part.numel()) > _MOST_VALUES:
            break
    if not values:
        raise ValueError(
            "every target of the rows that choose the spread is ignored: give validation rows "
            "with targets"
        )
    return torch.cat(log_probs), torch.cat(labels) if labels else None


def _predict_batch(problem: Problem, batch: object) -> tuple[Tensor, Tensor | None]:
    output, targets = problem.reader(batch)
    assert targets is not None
    distribution, ignored = problem.likelihood(output, targets), problem.likelihood.ignore_index
    if isinstance(distribution, distributions.Categorical):
        logits = distribution.logits.reshape(targets.numel(), -1)
    elif isinstance(distribution, distributions.Bernoulli):
        logits = _outputs.two_classes(distribution.logits.flatten())
    else:
        return _outputs.log_prob(distribution, targets, ignored).flatten(), None
    labels = targets.flatten().long()
    counts = labels != (_outputs.IGNORED_LABEL if ignored is None else ignored)
    return logits[counts].float().log_softmax(1), labels[counts]


def score(log_probs: list[Tensor], labels: Tensor | None) -> Score:
    """Of the mixture of some samples' predictions."""
    pooled = mixture(log_probs)
    if labels is None:
        return Score(_or_infinity(-pooled.mean()), None, len(pooled))
    rescaled = min(_or_infinity(F.cross_entropy(scale * pooled, labels)) for scale in _SCALES)
    return Score(_or_infinity(F.nll_loss(pooled, labels)), rescaled, len(pooled))


def _or_infinity(loss: Tensor) -> float:
    return loss.item() if loss.isfinite() else math.inf


def shows_unfitted(found: Score, given: Score) -> bool:
    """Whether a trial gained so much that the network cannot have been fitted to these data."""
    return found.nll < math.inf and given.nll - found.nll > _UNFITTED_GAIN + _CHANCE / found.targets


def harm(found: Score, rivals: list[Score], is_held_out: bool) -> float:
    """What a trial loses to the best of its rivals, over what it may lose.

    The first rival is the network as it was given.
    """
    if found.nll == math.inf:
        return math.inf
    given, chance = rivals[0], _CHANCE / found.targets
    if not is_held_out:  # a better fit to rows that were trained on may be overfitting
        if shows_unfitted(found, given):
            return 0.0
        allowed = _ALLOWED_IF_SEEN
        if given.rescaled is not None:
            allowed = min(_SHARE_IF_SEEN * given.nll + _ALLOWED, allowed)
        return abs(found.nll - given.nll) / max(allowed, chance)
    lost = found.nll - min(rival.nll for rival in rivals)
    if found.rescaled is None:
        return lost / max(_ALLOWED_FOR_VALUES, chance)
    # Rescaling mends underconfidence later, so that is allowed to cost more.
    best = min(rival.rescaled for rival in rivals if rival.rescaled is not None)
    allowed = max(min(_SHARE * best, _ALLOWED), chance)
    return max(found.rescaled - best, lost / _UNSCALED_TIMES) / allowed
