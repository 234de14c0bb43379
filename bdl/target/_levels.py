"""The `Levels` class."""

from typing import Any

import torch
from torch import Tensor

from bdl import _reading


class Levels:
    """A column whose values are the names of groups, even if they are ID numbers or years.

    Put it in a target's data in place of the column, and the model receives its `codes`. Its `len`
    is the number of levels, and so the size of a variable that has one element for each group.

    Args:
        column: The group of each row, as a list, an array, or a pandas or Polars series.

    Attributes:
        labels: The distinct values. They are sorted, or in the order of a categorical type.
        codes: The position of each row's value among `labels`.

    Example:
        ```python
        import bdl

        years = bdl.Levels([2021, 2019, 2024, 2021])
        assert years.labels == (2019, 2021, 2024)
        assert years.codes.tolist() == [1, 0, 2, 1]
        ```
    """

    def __init__(self, column: Any) -> None:
        levels = _reading.Levels.of("the column", column, check=True)
        self.column, self.labels = column, levels.labels
        self.codes: Tensor = torch.as_tensor(levels.codes("the column", column))

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"Levels({len(self)} in {self.codes.numel()} rows)"
