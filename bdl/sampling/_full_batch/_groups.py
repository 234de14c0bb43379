"""Groups of weights that share a number: a prior's scale, or a step's."""

from collections.abc import Collection

import torch
from torch import Tensor

from bdl.sampling._full_batch._packing import Packing


class Groups:
    """Each tensor is a group, except the matrices that are split into their rows or columns."""

    def __init__(
        self, packing: Packing, *, rows: Collection[str] = (), columns: Collection[str] = ()
    ) -> None:
        device, count, parts = packing.initial.device, 0, []
        for name, param in packing.params.items():
            numbers = torch.zeros(param.shape, dtype=torch.int64, device=device)
            if name in columns:
                numbers += torch.arange(param.shape[1], device=device)
            elif name in rows:
                numbers += torch.arange(param.shape[0], device=device)[:, None]
            parts.append(numbers.flatten() + count)
            count += int(numbers.max()) + 1
        self._numbers = torch.cat(parts)
        self.sizes = torch.bincount(self._numbers).to(packing.dtype)

    def sums(self, values: Tensor) -> Tensor:
        """From [chain, d] to [chain, group]."""
        totals = values.new_zeros(len(values), len(self.sizes))
        return totals.index_add_(1, self._numbers, values)

    def spread(self, values: Tensor) -> Tensor:
        """From [chain, group] to [chain, d]."""
        return values.index_select(1, self._numbers)

    def means(self, values: Tensor) -> Tensor:
        """Each value replaced by its group's mean."""
        return self.spread(self.sums(values) / self.sizes)
