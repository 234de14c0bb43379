"""The ranges of the inputs and the targets, which show constant targets and wild scales."""

import torch
from torch import Tensor, distributions

from bdl.likelihoods import Likelihood

_LARGE, _SMALL = 30.0, 0.01  # standardised values are about 1


class _Columns:
    """The range and the mean square of each column of a table. Anything else is one column."""

    def __init__(self) -> None:
        self.count = 0
        self.low = self.high = self._squares = torch.zeros(0, device="cpu")

    def add(self, values: Tensor) -> None:
        values = values.detach().to_dense().cpu().double()
        table = values if values.ndim == 2 else values.reshape(-1, 1)
        if self.count and table.shape[1] != len(self.low):  # sequences of varying length
            self.low, self.high = self.low.min()[None], self.high.max()[None]
            self._squares, table = self._squares.mean()[None], table.reshape(-1, 1)
        if not table.numel():
            return
        table = table.nan_to_num(0.0, 0.0, 0.0)
        low, high, squares = table.amin(0), table.amax(0), table.square().sum(0)
        if self.count:
            low, high = low.minimum(self.low), high.maximum(self.high)
            squares += self._squares
        self.low, self.high, self._squares = low, high, squares
        self.count += len(table)

    def wild(self, name: str) -> str | None:
        if not self.count:
            return None
        if (size := (self._squares.max() / self.count).sqrt().item()) > _LARGE:
            return f"{name} have a typical size of {size:.3g}"
        if 0 < (width := (self.high - self.low).max().item()) < _SMALL:
            return f"{name} vary by at most {width:.3g}"
        return None


class Ranges:
    def __init__(self) -> None:
        self._inputs, self._targets = _Columns(), _Columns()
        self.are_values = False

    def add(
        self,
        inputs: Tensor | None,
        targets: Tensor,
        distribution: distributions.Distribution,
        likelihood: Likelihood,
    ) -> None:
        if inputs is not None:
            self._inputs.add(inputs)
        if likelihood.ignore_index is not None:
            targets = targets[targets != likelihood.ignore_index]
        self._targets.add(targets)
        self.are_values = isinstance(distribution, distributions.Normal)

    def refuse_constant_targets(self, learns_noise: bool, by_column: bool) -> None:
        low, high = self._targets.low, self._targets.high
        if not self._targets.count:
            raise ValueError("every target is the likelihood's ignore_index: give some labels")
        # A noise level that is sampled would shrink for ever.
        if (low == high).all() and (self._targets.count > 1 or learns_noise):
            raise ValueError(
                f"the target is constant (every row has {low[0].item():g}), so there is nothing "
                "to learn: check that the right column was given"
            )
        if learns_noise and by_column and (low == high).any():
            column = int((low == high).nonzero()[0])
            raise ValueError(
                f"column {column} of the targets is constant, so it has no noise level: leave "
                "it out, or give the noise with Gaussian(std=...)"
            )

    def wild(self) -> str | None:
        """A sentence about scales that a network's weights and their prior do not suit."""
        targets = self._targets.wild("the targets") if self.are_values else None
        if not (found := [part for part in (self._inputs.wild("the inputs"), targets) if part]):
            return None
        return (
            f"{' and '.join(found)}, and the sampler and the prior suit values of about 1: "
            "standardise each column to mean 0 and standard deviation 1"
        )
