"""Many draws of a classifier's logits, from the changes that a few draws of the weights make.

The linearised logits of an example are Gaussian. Where they spread widely over many classes, each
draw votes for one class, and a few dozen votes would lose points of accuracy. So the changes only
estimate the covariance, and cheap draws of the logits follow from that. The estimate shrinks the
correlations towards zero and the variances towards each other, as far as they could be noise
(Schäfer and Strimmer 2005). More draws of the weights shrink less, so the limit is exact.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from bdl._seeds import make_generator
from bdl._tensors import without_autocast

MOST_CLASSES = 4096
_ENOUGH_FOR_A_CLASS = 16  # pairs of draws
_DRAWN_LOGITS, _FEWEST_PAIRS = 2**18, 256  # for one example
_LOGITS_AT_ONCE = 2**18
_FURTHEST_SHIFT = 3  # of a log variance, in its standard errors


def logit_draws(logits: Tensor, changes: Tensor, seed: int) -> Iterator[Tensor]:
    """Stacks [n, examples, classes], from `logits` and their changes [draws, examples, classes]."""
    count, classes = len(changes), logits.shape[-1]
    step = max(_LOGITS_AT_ONCE // max(logits.numel(), 1), 1)
    wanted = _ENOUGH_FOR_A_CLASS * classes
    parts = changes.split(step) if count >= wanted else _redrawn(changes, wanted, step, seed)
    for part in parts:
        yield logits + part
        yield logits - part


def _redrawn(changes: Tensor, wanted: int, step: int, seed: int) -> Iterator[Tensor]:
    count, _, classes = changes.shape
    pairs = max(min(wanted, _DRAWN_LOGITS // classes), _FEWEST_PAIRS, 2 * count)
    # All examples share the noise, so that none depends on its batch or its device.
    options: dict[str, Any] = {"dtype": changes.dtype, "device": "cpu"}
    noise = torch.randn(pairs, count + classes, generator=make_generator(seed, "logits"), **options)
    noise = (noise / noise.square().mean(0).sqrt()).to(changes.device)
    with without_autocast(changes.device):
        shared, own = shrunk_covariance(changes)
    for part in noise.split(step):
        with without_autocast(changes.device):
            correlated = torch.tensordot(part[:, :count], shared, 1)
        yield torch.addcmul(correlated, part[:, None, count:], own)


def shrunk_covariance(changes: Tensor) -> tuple[Tensor, Tensor]:
    """Factors F [draws, examples, classes] and sds d [examples, classes], for FᵀF + diag(d²)."""
    count, _, classes = changes.shape
    tiny = torch.finfo(changes.dtype).eps ** 2
    changes = changes - changes.mean(-1, keepdim=True)  # a softmax ignores a common shift
    variances = changes.square().mean(0) + tiny
    units = changes / (count * variances).sqrt()

    by_example = units.movedim(0, 1)
    gram = by_example @ by_example.mT if count < classes else by_example.mT @ by_example
    all_pairs = gram.square().sum((1, 2))[:, None]
    squared = ((all_pairs - classes) / (classes * (classes - 1))).clamp(tiny, 1)
    # A correlation r is estimated with a variance of about (1 - r²)² / count.
    noise_share = ((1 - squared).square() / (count * squared)).clamp(1e-6, 1 - 1e-6)

    sds = _shrunk_variances(variances, count).sqrt()
    return units * sds * (1 - noise_share).sqrt(), sds * noise_share.sqrt()


def _shrunk_variances(variances: Tensor, count: int) -> Tensor:
    """James and Stein's rule on the logarithms, which leaves a class that truly differs apart."""
    logs, noise = variances.log(), 2 / count
    offsets = logs - logs.mean(-1, keepdim=True)
    noise_share = noise / offsets.square().mean(-1, keepdim=True).clamp(min=noise)
    furthest = _FURTHEST_SHIFT * math.sqrt(noise)
    shrunk = (logs - (noise_share * offsets).clamp(-furthest, furthest)).exp()
    return shrunk * variances.sum(-1, keepdim=True) / shrunk.sum(-1, keepdim=True)
