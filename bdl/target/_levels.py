"""The `Levels` class."""

from typing import Any

import torch
from torch import Tensor

from bdl import _reading


class Levels:
    """A column whose values are the names of groups, even if they are ID numbers or years.

    Put it in a target's data in the column's place, and the model receives `codes`. `labels` holds
    the distinct values, sorted or in the order of a categorical type, so `len` gives the size of a
    variable with one element for each. `codes` holds each row's position among them.
    """

    def __init__(self, column: Any) -> None:
        levels = _reading.Levels.of("the column", column, check=True)
        self.column, self.labels = column, levels.labels
        self.codes: Tensor = torch.as_tensor(levels.codes("the column", column))

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"Levels({len(self)} in {self.codes.numel()} rows)"
