"""How well some weights predict the rows that judge them, as they are and once rescaled."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, distributions
from torch.nn import functional as F

from bdl import _outputs
from bdl.sampling._minibatch._search import as_a_sample, mixture
from bdl.sampling._problem import Problem
from bdl._rows import Rows
from bdl.sampling._survey import batches_of

_MOST_VALUES = 10**7  # kept of one prediction, which for pixels or tokens may be huge
_SCALES = [2 ** (step / 8) for step in range(-16, 17)]
# In nats for each target. A trial pools two samples, and the whole ensemble does better.
_LEAST_ALLOWED, _MOST_ALLOWED, _ALLOWED_SHARE = 0.001, 0.01, 0.04
_UNSCALED_TIMES, _ALLOWED_FOR_VALUES, _ALLOWED_IF_SEEN = 4.0, 0.02, 0.05


class Score(NamedTuple):
    nll: float
    rescaled: float | None  # of classes, with the pooled logits times the best factor


def predict(problem: Problem, rows: Rows, batch_size: int) -> tuple[Tensor, Tensor | None]:
    """The log probabilities [target, class] and the labels, or else those of the targets alone."""
    log_probs, labels, values = [], [], 0
    with as_a_sample(problem, batch_size):
        for batch in batches_of(rows):
            part, classes = _predict_batch(problem, batch)
            log_probs.append(part.cpu())
            labels += [] if classes is None else [classes.cpu()]
            if (values := values + part.numel()) > _MOST_VALUES:
                break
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
    """Of the mixture of some samples' predictions. It is infinite where it cannot be computed."""
    pooled = mixture(log_probs)
    if labels is None:
        return Score(_or_infinity(-pooled.mean()), None)
    rescaled = min(_or_infinity(F.cross_entropy(scale * pooled, labels)) for scale in _SCALES)
    return Score(_or_infinity(F.nll_loss(pooled, labels)), rescaled)


def _or_infinity(loss: Tensor) -> float:
    return loss.item() if loss.isfinite() else math.inf


def harm(found: Score, rivals: list[Score], is_held_out: bool) -> float:
    """What a trial loses to the best of its rivals, over what it may lose.

    The first rival is the network as it was given.
    """
    if found.nll == math.inf:
        return math.inf
    if not is_held_out:  # a better fit to rows that were trained on may be overfitting
        return abs(found.nll - rivals[0].nll) / _ALLOWED_IF_SEEN
    lost = found.nll - min(rival.nll for rival in rivals)
    if found.rescaled is None:
        return lost / _ALLOWED_FOR_VALUES
    # Rescaling mends underconfidence later, so that is allowed to cost more.
    best = min(rival.rescaled for rival in rivals if rival.rescaled is not None)
    allowed = min(max(_ALLOWED_SHARE * best, _LEAST_ALLOWED), _MOST_ALLOWED)
    return max(found.rescaled - best, lost / _UNSCALED_TIMES) / allowed
