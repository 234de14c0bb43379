"""The arrays of a model's data, as the reader finds them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdl import _reading
from bdl._labels import are_like_positions
from bdl.target._levels import Levels

Names = tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Part:
    """One array, in the type and the precision that it came in."""

    name: str  # for messages
    values: Tensor
    is_tensor: bool = False  # the user made it, and so chose its type
    columns: Names | None = None
    levels: Names | None = None  # what the values stand for, if they are codes
    categories: Names = ()  # the levels, with those that are declared and that no row has
    may_be_numbers: bool = False  # categories such as doses, whose own values may be meant
    has_values: bool = False  # its labels are numbers or dates, for which the codes could be taken

    def recoded(self, levels: Names) -> "Part":
        """The same rows as positions in `levels`, which must hold all that occur."""
        assert self.levels is not None
        positions = {label: position for position, label in enumerate(levels)}
        codes = self._looked_up([positions.get(label, -1) for label in self.levels], torch.long)
        return dataclasses.replace(self, values=codes, levels=levels)

    def as_numbers(self) -> "Part":
        assert self.levels is not None
        are_whole = all(isinstance(label, int) for label in self.levels)
        numbers = self._looked_up(self.levels, torch.long if are_whole else torch.float64)
        return Part(self.name, numbers)

    def _looked_up(self, table: Sequence[Any], dtype: torch.dtype) -> Tensor:
        return torch.tensor(table, dtype=dtype, device=self.values.device)[self.values]


def aligned(data: Mapping[str, Any]) -> dict[str, Any]:
    """`data` with the rows of its pandas objects in one order, also inside `Levels`."""
    bare = {name: part.column if isinstance(part, Levels) else part for name, part in data.items()}
    result = dict(data)
    for name, part in _reading.align(bare).items():
        if part is not bare[name]:
            result[name] = Levels(part) if isinstance(data[name], Levels) else part
    return result


def read_part(name: str, given: Any) -> Part:
    """A column of labels becomes codes. In a data frame, it becomes indicator columns."""
    if _reading.is_frame(given):
        design = _reading.Design.of(name, given)
        columns = design.names if design.factors else _reading.column_names(given)
        return Part(name, design.matrix(name, given), columns=telling(columns))
    column = given.column if isinstance(given, Levels) else given
    if column is given and not _reading.holds_labels(given):
        return Part(name, _reading.read(name, given).values, isinstance(given, Tensor))
    declared = _reading.Levels.of(name, column, keep_unused=True, check=True)
    used, codes = np.unique(declared.codes(name, column), return_inverse=True)
    return Part(
        name,
        torch.as_tensor(codes),
        levels=tuple(declared.labels[code] for code in used),
        categories=declared.labels,
        may_be_numbers=column is given and not any(isinstance(c, str) for c in declared.labels),
        has_values=_have_values(declared),
    )


def _have_values(levels: _reading.Levels) -> bool:
    """Whether they are dates or numbers, even as text, that differ from their own codes."""
    try:
        return [float(label) for label in levels.labels] != list(range(len(levels)))
    except ValueError:
        return levels.positions is not None


def telling(labels: Any) -> Names | None:
    """A frame's or a series' own labels, unless they repeat or could be taken for positions."""
    names = _reading.label_names(labels)
    if names is None or len(set(map(str, names))) < len(names):
        return None
    unprefixed = [str(name).removeprefix("column_") for name in names]  # Polars' default names
    return None if are_like_positions(unprefixed) else names
