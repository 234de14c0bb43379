"""Turns the outputs of many samples into one prediction."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import torch
from torch import Tensor

from bdl._tensors import widened

_CHUNK_BYTES, _CHUNK_ROWS = 2**25, 2**14
_WAITING_LOGITS = 2**14
Batch = tuple[Tensor, Tensor | None]


@dataclass(frozen=True)
class ClassPrediction:
    """A classifier's posterior prediction. Entropies are in nats."""

    probs: Tensor  # [n, classes]: the mean over samples of the class probabilities
    entropy: Tensor  # [n]: all the uncertainty
    mutual_information: Tensor  # [n]: the part of it on which the samples disagree
    targets: Tensor | None = None  # the loader's labels, in the same order


@dataclass(frozen=True)
class RegressionPrediction:
    """A regression's posterior prediction, each part shaped like the model's output."""

    mean: Tensor
    std: Tensor
    lower: Tensor
    upper: Tensor
    targets: Tensor | None = None


Prediction = TypeVar("Prediction", ClassPrediction, RegressionPrediction)


def concatenate(parts: Sequence[Prediction]) -> Prediction:
    columns = ([getattr(part, key.name) for part in parts] for key in fields(parts[0]))
    values: list[Any] = [None if column[0] is None else torch.cat(column) for column in columns]
    return type(parts[0])(*values)


@dataclass
class ClassAverage:
    """Running sums over samples, so that memory does not grow with their number."""

    count: int = 0
    probs: Any = 0.0
    entropy: Any = 0.0
    waiting: list[Tensor] = field(default_factory=list)

    def add(self, logits: Tensor) -> None:
        # Small outputs are summed together: one at a time, they cost a tenth of a forward pass.
        self.waiting.append(logits)
        if len(self.waiting) * logits.numel() >= _WAITING_LOGITS:
            self._sum_waiting()

    def _sum_waiting(self) -> None:
        logits, self.waiting = widened(torch.stack(self.waiting)), []
        if logits.ndim == 2 or logits.shape[-1] == 1:  # one logit: that of class 1 against class 0
            logits = logits.unsqueeze(-1) if logits.ndim == 2 else logits
            logits = torch.cat([torch.zeros_like(logits), logits], -1)
        probs = logits.softmax(-1)
        self.count += len(probs)
        self.probs = self.probs + probs.sum(0)
        self.entropy = self.entropy + torch.special.entr(probs).sum((0, -1))

    def result(self, targets: Tensor | None) -> ClassPrediction:
        if self.waiting:
            self._sum_waiting()
        probs = self.probs / self.count
        entropy = torch.special.entr(probs).sum(-1)
        check_not_nan(entropy)
        information = (entropy - self.entropy / self.count).clamp_(min=0)
        return ClassPrediction(probs, entropy, information, targets)


def check_not_nan(values: Tensor) -> None:
    if values.isnan().any():
        raise ValueError(
            "the prediction is NaN: either the inputs are not finite, or a sample's weights are "
            "huge because the chain was diverging (use a smaller lr)"
        )


def _mixture_quantile(centres: Tensor, std: float, probability: float) -> Tensor:
    """A quantile of the equal mixture of N(centre, std²) over the first dimension."""
    offset = std * torch.special.ndtri(torch.tensor(probability, dtype=torch.float64)).item()
    low, high = centres.amin(0) + offset, centres.amax(0) + offset
    for _ in range(52 if centres.dtype is torch.float64 else 24):
        middle = (low + high) / 2
        below = torch.special.ndtr((middle - centres) / std).mean(0) < probability
        low, high = torch.where(below, middle, low), torch.where(below, high, middle)
    return (low + high) / 2


def summarise_regression(
    outputs: Tensor, level: float, noise_std: float, targets: Tensor | None
) -> RegressionPrediction:
    outputs = widened(outputs)
    variance, mean = torch.var_mean(outputs, 0, correction=0)
    check_not_nan(variance)
    lower, upper = (
        _mixture_quantile(outputs, noise_std, p) if noise_std else outputs.quantile(p, 0)
        for p in ((1 - level) / 2, (1 + level) / 2)
    )
    return RegressionPrediction(mean, (variance + noise_std**2).sqrt(), lower, upper, targets)


def split_batch(batch: Any) -> Batch:
    parts = batch if isinstance(batch, tuple | list) else (batch,)
    if not (0 < len(parts) <= 2 and all(isinstance(part, Tensor) for part in parts)):
        raise TypeError(
            "each batch must be a tensor of inputs or a pair of tensors (inputs, targets), got "
            f"{type(batch).__name__}; convert the batches with a generator, or call "
            "ensemble.predict on each"
        )
    return parts[0], parts[1] if len(parts) == 2 else None


def chunks(data: Tensor | Iterable[Any], device: torch.device | None) -> Iterator[list[Batch]]:
    """One pass over the data, in runs of batches that are worth fetching every sample for."""
    chunk: list[Batch] = []
    size = rows = count = 0
    for batch in [data] if isinstance(data, Tensor) else data:
        inputs, targets = split_batch(batch)
        chunk.append((inputs.to(device), None if targets is None else targets.to(device)))
        size, rows, count = size + inputs.nbytes, rows + len(inputs), count + 1
        if size >= _CHUNK_BYTES or rows >= _CHUNK_ROWS:
            yield chunk
            chunk, size, rows = [], 0, 0
    if count == 0:
        raise ValueError("the loader gave no batches; is it an iterator that is already used up?")
    if chunk:
        yield chunk
