"""From the values of a term's index to its nodes.

Each kind of levels has a `size`, `labels`, and `nodes(name, value)`. A node from `size` on stands
for a new group, or for a step past the end of a series.
"""

import dataclasses
from typing import Any

import numpy as np

from bdl import _checks
from bdl._reading import UNSEEN, Column, Levels, listed
from bdl.laplace.nested._line import Line, complete_column

MAX_NODES = 10_000_000


@dataclasses.dataclass(frozen=True)
class Codes:
    """The index counts the nodes from 0."""

    size: int
    is_complete: bool = True
    labels = None

    def nodes(self, name: str, value: Any) -> np.ndarray:
        column = complete_column(name, value)
        if len(
            bad := column.present[~_are_codes(column, self.size if self.is_complete else 2**62)]
        ):
            raise ValueError(
                f"{name} must hold whole numbers from 0 to {self.size - 1:,}, as when it was "
                f"fitted, but holds {listed(bad.tolist())}"
            )
        return column.present.astype(np.int64).reshape(column.missing.shape)


@dataclasses.dataclass(frozen=True)
class Names:
    """One node for each label."""

    levels: Levels
    is_complete: bool

    @property
    def labels(self) -> tuple[Any, ...]:
        return self.levels.labels

    @property
    def size(self) -> int:
        return len(self.levels)

    def nodes(self, name: str, value: Any) -> np.ndarray:
        codes = self.levels.codes(name, value, unseen="refuse" if self.is_complete else "keep")
        if (codes == UNSEEN).any():
            self._refuse_slips(name, set(Levels.of(name, value).labels) - set(self.labels))
        return np.where(codes == UNSEEN, self.size, codes)

    def _refuse_slips(self, name: str, new: set[Any]) -> None:
        """A known level that is written in another way must not pass for a new group."""
        spellings = {str(label).strip().casefold() for label in self.labels}
        kinds = {isinstance(label, str) for label in self.labels}
        for label in new:
            if isinstance(label, str) not in kinds or str(label).strip().casefold() in spellings:
                raise ValueError(
                    f"{name} holds {label!r}, which looks like a slip and not like a new level: "
                    f"write the levels as they were fitted, which is {listed(self.labels)}"
                )


def _are_codes(column: Column, size: int) -> np.ndarray:
    if (values := column.present).dtype.kind not in "biuf":
        return np.zeros(len(values), bool)
    return (values >= 0) & (values < size) & (values % 1 == 0)


def _codes(name: str, column: Column, size: int | None) -> Codes | None:
    """Whole numbers count the nodes if they fit a given size, or else if they start near 0."""
    if size is not None and _checks.integer("the number of levels", size, 1) > MAX_NODES:
        raise ValueError(f"a term has at most {MAX_NODES:,} levels, got {size:,}")
    if not len(column.present) and size is None:
        raise ValueError(f"{name} is empty: give it one entry a row")
    if not _are_codes(column, size or MAX_NODES).all():
        return None
    if size is not None:
        return Codes(size)
    used = np.unique(column.present)
    is_counted = used[0] <= len(used)
    return Codes(int(used[-1]) + 1, is_complete=False) if is_counted else None


def groups(name: str, value: Any, size: int | None, is_complete: bool) -> Codes | Names:
    """Levels in no order. Unless they are complete, new ones may be predicted."""
    codes = _codes(name, column := complete_column(name, value), size)
    if codes and size:
        return codes
    if codes and column.kind == "numbers" and codes.size <= 20 * len(np.unique(column.present)):
        return Codes(codes.size, is_complete)
    levels = Levels.of(name, value, check=not is_complete)  # a graph's edges vouch for its nodes
    if column.kind == "numbers" and levels.labels == tuple(range(-1, len(levels) - 1)):
        raise ValueError(
            f"{name} holds -1 beside whole numbers from 0, which is how pandas codes a missing "
            "label: remove those rows, or add 1 if it is a level"
        )
    if size not in (None, len(levels)):
        raise ValueError(
            f"with size={size}, {name} must hold whole numbers from 0 to {size - 1:,}, but holds "
            f"{listed(levels.labels[::-1])}: raise size, or leave it out, as labels need none"
        )
    return Names(levels, is_complete)


def steps(name: str, value: Any, size: int | None) -> Codes | Names | Line:
    """Levels in a row, one step apart."""
    column = complete_column(name, value)
    if found := _codes(name, column, size) or Line.through(name, column, size):
        return found
    first = Levels.of(name, value, check=True).labels[0]
    if column.categories is None or not getattr(value.dtype, "ordered", True):
        raise ValueError(
            f"{name} holds labels with no order, such as {first!r}, and a series needs one: "
            "convert them to numbers, to dates (pandas.to_datetime) or to an ordered categorical "
            "type, or use IID"
        )
    declared = Levels.of(name, value, keep_unused=True).labels
    names = Names(Levels(declared[declared.index(first) :]), is_complete=True)
    if size not in (None, names.size):
        raise ValueError(f"the categories of {name} set its {names.size} levels: leave out size")
    return names
