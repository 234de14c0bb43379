"""From labels to codes and back."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Literal, Self

import numpy as np

from bdl._reading.columns import Column, read_column
from bdl._reading.frames import is_frame, listed, place, split_frame
from bdl._reading.text import check_marks, check_spellings

UNSEEN, MISSING = -1, -2  # the codes of a label that is no level, and of a gap
Label = str | int | float


@dataclasses.dataclass(frozen=True)
class Levels:
    """The distinct values of a column: sorted, or in the order that a categorical type declares.

    `labels[code]` is a string or a number; a date is written as in ISO 8601. `positions` holds
    the numbers themselves, or days since 1970 for dates, and is `None` for text and categories.
    """

    labels: tuple[Label, ...]
    positions: tuple[float, ...] | None = None

    @classmethod
    def of(cls, name: str, value: Any, *, keep_unused: bool = False, check: bool = False) -> Self:
        """Gaps are no level. `keep_unused` keeps the declared categories that no row has.

        `check` refuses or warns of text that may stand for a gap, or is one level in two forms.
        """
        column = _read(name, value)
        distinct, _ = _distinct(column.present)
        labels = _labels(distinct)
        if check and column.kind == "text":
            check_marks(name, labels)
            check_spellings(name, labels)
        if column.categories is not None:
            used = set(labels)
            return cls(tuple(c for c in _labels(column.categories) if keep_unused or c in used))
        if column.kind in ("dates", "durations"):
            elapsed = distinct - np.datetime64(0, "D") if column.kind == "dates" else distinct
            return cls(labels, tuple((elapsed / np.timedelta64(1, "D")).tolist()))
        return cls(labels, tuple(map(float, distinct)) if column.kind == "numbers" else None)

    def __len__(self) -> int:
        return len(self.labels)

    def codes(
        self,
        name: str,
        value: Any,
        *,
        unseen: Literal["refuse", "keep"] = "refuse",
        missing: Literal["refuse", "keep"] = "refuse",
    ) -> np.ndarray:
        """The code of each entry, in int64. What is kept has the code `UNSEEN` or `MISSING`."""
        column = _read(name, value)
        if missing == "refuse" and column.missing.any():
            where = place(value, np.argwhere(column.missing)[0].tolist())
            raise ValueError(
                f"{name} has a missing value{where}: remove the row, or give it a label of its own"
            )
        distinct, inverse = _distinct(column.present)
        known = {label: code for code, label in enumerate(self.labels)}
        labels = _labels(distinct)
        if unseen == "refuse" and (new := [label for label in labels if label not in known]):
            raise ValueError(
                f"{name} holds levels that were not seen before: {listed(new)}. The known levels "
                f"are {listed(self.labels)}."
            )
        codes = np.full(column.missing.shape, MISSING, np.int64)
        codes[~column.missing] = np.array([known.get(c, UNSEEN) for c in labels], np.int64)[inverse]
        return codes


def label_names(labels: Iterable[Any] | None) -> tuple[Label, ...] | None:
    """Row labels or column names as strings and numbers."""
    return None if labels is None else tuple(map(_label, labels))


def _read(name: str, value: Any) -> Column:
    if is_frame(value):
        if len(columns := split_frame(value)) != 1:
            raise ValueError(f"{name} must be one column of labels, but has {len(columns)}")
        value = columns[0][1]
    return read_column(name, value)


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in order, and the position of each value among them."""
    if values.dtype.kind != "O":
        return np.unique(values, return_inverse=True)
    labels = [item if type(item) is str else _label(item) for item in values]
    ordered = sorted(set(labels), key=lambda label: (isinstance(label, str), label))
    codes = {label: code for code, label in enumerate(ordered)}
    return np.array(ordered, object), np.array([codes[label] for label in labels], np.int64)


def _labels(values: np.ndarray) -> tuple[Label, ...]:
    return tuple(map(_label, values))


def _label(item: Any) -> Label:
    """One spelling for each value, so that 2020.0 is 2020, and midnight is its day in any unit."""
    if hasattr(item, "isoformat") and hasattr(item, "year"):
        item = next(iter(read_column("a date", [item]).present), "NaT")
    if isinstance(item, np.datetime64):
        return str(np.datetime_as_string(item, unit="auto"))
    if isinstance(item, np.timedelta64):
        return str(item.astype("timedelta64[us]").item())
    if isinstance(item, np.floating):
        # By its shortest spelling, so that 0.1 is one level in float32 and in float64.
        item = float(item) if item.is_integer() else float(str(item))
    item = item.item() if isinstance(item, np.generic) else item
    if isinstance(item, float) and item.is_integer():
        return int(item)
    if isinstance(item, bytes):
        return item.decode(errors="backslashreplace")
    if isinstance(item, tuple):
        return "/".join(str(_label(part)) for part in item)
    return item if isinstance(item, str | int | float) else str(item)
