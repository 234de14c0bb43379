"""Split conformal prediction: the threshold that a new example's score stays under."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

MOST_TARGETS = 128  # of one example's, that are scored
_ROUNDING = 1e-9  # 100 · 0.07 is a little more than 7


def examples_needed(level: float) -> int:
    """The least n for which ⌈(n + 1)·level⌉ is at most n."""
    return max(math.ceil((level - _ROUNDING) / (1 - level)), 1)


def pick_targets(counted: Tensor, generator: torch.Generator) -> Tensor:
    """Which of the targets [example, target] to score: those that count, or some at random."""
    if counted.shape[1] <= MOST_TARGETS:
        return counted
    lots = torch.rand(counted.shape, generator=generator, device="cpu").to(counted.device)
    winners = lots.masked_fill(~counted, -1).topk(MOST_TARGETS).indices
    return torch.zeros_like(counted).scatter(1, winners, True) & counted


class Table:
    """A table on the CPU that grows by doubling.

    In a list, each batch's small tensor would pin a batch-sized hole in the heap.
    """

    def __init__(self, *row_shape: int, dtype: torch.dtype) -> None:
        self._room, self._count = torch.empty(0, *row_shape, dtype=dtype, device="cpu"), 0

    def append(self, rows: Tensor) -> None:
        if (end := self._count + len(rows)) > len(self._room):
            self._room.resize_(2 * end, *self._room.shape[1:])
        self._room[self._count : end], self._count = rows, end

    @property
    def all(self) -> Tensor:
        return self._room[: self._count]


@dataclass(frozen=True)
class Scores:
    """Held-out scores, on the CPU. Each example has a weight of 1, which its targets share.

    Examples are exchangeable, and the tokens or pixels within one are not. With these weights, the
    expected share of a new example's targets under the threshold is at least the level (conformal
    risk control). With one target each, the threshold is the ⌈(n + 1)·level⌉-th smallest score.
    """

    ascending: Tensor  # [score, output]
    ranks: Tensor  # the weight of the scores up to each one

    @classmethod
    def of(cls, scores: Tensor, sizes: Tensor) -> Self:
        """`sizes` says how many of the rows belong to each example in turn."""
        ascending, order = scores.double().sort(0)
        weights = sizes.double().reciprocal().repeat_interleave(sizes)
        # Outputs are kept apart only where all the weights are 1, so any column's order serves.
        return cls(ascending.contiguous(), weights[order[:, 0]].cumsum(0))

    @property
    def examples(self) -> int:
        return round(self.ranks[-1].item())

    def threshold(self, level: float) -> Tensor:
        """One for each output. The caller makes sure that there are enough examples."""
        below = int((self.ranks < (self.examples + 1) * level - _ROUNDING).sum())
        return self.ascending[min(below, len(self.ranks) - 1)]
