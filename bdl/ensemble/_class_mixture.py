"""The mixture, over samples, of the class probabilities for one batch."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bdl import _outputs
from bdl._tensors import widened

_WAITING_LOGITS = 2**14


def check_not_nan(values: Tensor) -> None:
    if values.isnan().any():
        raise ValueError(
            "the prediction is NaN: either the inputs are not finite, or a sample's weights are "
            "huge because the chain was diverging (use a smaller lr)"
        )


def _entropy(log_probs: Tensor) -> Tensor:
    # A masked class has the logarithm -inf, and 0 · inf is NaN.
    return -(log_probs.exp() * log_probs.clamp(min=torch.finfo(log_probs.dtype).min)).sum(-1)


@dataclass(frozen=True)
class ClassMixture:
    log_probs: Tensor  # [..., classes]; a yes-or-no label has two
    mean_entropy: Tensor  # of the samples, each on its own
    binary: bool
    ignore_index: int | None

    @property
    def batch_shape(self) -> torch.Size:
        return self.log_probs.shape[:-1]

    @property
    def shape(self) -> torch.Size:
        return self.batch_shape

    @property
    def device(self) -> torch.device:
        return self.log_probs.device

    def mean(self) -> Tensor:
        return (self.log_probs[..., 1] if self.binary else self.log_probs).exp()

    def std(self) -> Tensor:
        probs = self.mean()
        return (probs * (1 - probs)).sqrt()

    def entropy(self) -> Tensor:
        return _entropy(self.log_probs)

    def mutual_information(self) -> Tensor:
        return (self.entropy() - self.mean_entropy).clamp(min=0)

    def raised_to(self, power: float) -> "ClassMixture":
        """Probabilities in proportion to this power of these.

        The samples' disagreement keeps its share of the entropy.
        """
        top = self.log_probs.detach().amax(-1, keepdim=True)
        log_probs = (power * (self.log_probs - top)).log_softmax(-1)
        # Below this, an entropy is mostly rounding error, and so would the share be.
        least = 1000 * torch.finfo(log_probs.dtype).eps
        share = self.mutual_information() / self.entropy().clamp(min=least)
        return replace(self, log_probs=log_probs, mean_entropy=(1 - share) * _entropy(log_probs))

    def smallest_set(self, level: float) -> Tensor:
        ordered, order = self.log_probs.sort(dim=-1, descending=True, stable=True)
        # Summed from the least probable class upwards, where small numbers are not lost.
        from_here_on = ordered.exp().flip(-1).cumsum(-1).flip(-1)
        is_needed = from_here_on > (1 - level) * (1 + 8 * torch.finfo(ordered.dtype).eps)
        is_needed[..., 0] = True
        return torch.zeros_like(is_needed).scatter(-1, order, is_needed)

    def log_prob(self, targets: Tensor) -> Tensor:
        _outputs.check_classes(targets, self.log_probs.shape[-1], self.ignore_index)
        return _outputs.log_prob_of_classes(self.log_probs, targets, self.ignore_index)

    def sample(self, picks: Tensor) -> Tensor:
        classes = torch.distributions.Categorical(logits=self.log_probs, validate_args=False)
        draws = classes.sample((len(picks),))
        return draws.to(self.log_probs.dtype) if self.binary else draws


class ClassAverage:
    """Running sums over samples, so that memory does not grow with their number."""

    def __init__(self) -> None:
        self._count = 0
        self._totals: tuple[Tensor, Tensor] | None = None  # log of the probabilities'; entropies'
        self._waiting: list[Tensor] = []

    def add(self, logits: Tensor) -> None:
        # Small outputs are summed together: one at a time, they cost a tenth of a forward pass.
        self._waiting.append(logits)
        if len(self._waiting) * logits.numel() >= _WAITING_LOGITS:
            self._sum_waiting()

    def _sum_waiting(self) -> None:
        waiting, self._waiting = self._waiting, []
        self.add_stack(waiting[0][None] if len(waiting) == 1 else torch.stack(waiting))

    def add_stack(self, logits: Tensor) -> None:
        """Several samples' logits, along the first dimension."""
        log_probs = widened(logits).log_softmax(-1)
        log_sum = log_probs[0] if len(logits) == 1 else log_probs.logsumexp(0)
        self.add_totals(log_sum, _entropy(log_probs).sum(0), len(logits))

    def add_totals(self, log_sum: Tensor, entropy: Tensor, count: int) -> None:
        if self._totals is not None:
            log_sum, entropy = torch.logaddexp(self._totals[0], log_sum), self._totals[1] + entropy
        self._count, self._totals = self._count + count, (log_sum, entropy)

    def totals(self) -> tuple[Tensor, Tensor] | None:
        if self._waiting:
            self._sum_waiting()
        return self._totals

    def result(self, binary: bool = False, ignore_index: int | None = None) -> ClassMixture:
        totals = self.totals()
        assert totals is not None
        log_sum, entropy = totals
        check_not_nan(entropy)
        log_probs = (log_sum - math.log(self._count)).clamp(max=0)
        return ClassMixture(log_probs, entropy / self._count, binary, ignore_index)
