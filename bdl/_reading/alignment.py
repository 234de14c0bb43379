"""Matching rows and columns by their labels."""

import collections
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bdl._reading.frames import (
    column_names,
    is_frame,
    is_pandas,
    is_xarray,
    listed,
    row_labels,
    wrapped,
)
from bdl._warning import warn

_BY_POSITION = "To match rows by position, call reset_index(drop=True) or to_numpy() on each."


def align(values: Mapping[str, Any]) -> dict[str, Any]:
    """`values`, with the rows of every labelled object in the order of the first one's.

    Labels that cannot be matched one to one are refused. Only values of the same length are
    compared, so the caller checks lengths, and anything that has no rows passes through.
    """
    result = dict(values)
    leaders: dict[int, str] = {}
    for name, value in values.items():
        if (rows := row_labels(value)) is None:
            continue
        leader = leaders.setdefault(len(rows), name)
        if _are_same(rows, wanted := row_labels(values[leader])):
            continue
        for other, part in values.items():
            if row_labels(part) is None and _length(part) == len(rows):
                raise ValueError(
                    f"the row labels of {leader} and {name} differ, and {other} has none to say "
                    f"which it follows: put them all in one order. {_BY_POSITION}"
                )
        result[name] = in_order(name, value, leader, wanted)
    return result


def in_order(name: str, value: Any, leader: str, wanted: Any) -> Any:
    """`value` with its rows in the order of `wanted`, the row labels of `leader`.

    It is returned as it is if either has no labels, or if their lengths differ.
    """
    rows = row_labels(value)
    if rows is None or wanted is None or len(rows) != len(wanted) or _are_same(rows, wanted):
        return value
    pair = f"{leader} and {name}"
    order = _order(pair, wanted, rows)
    if any(index.tolist() == list(range(len(index))) for index in (rows, wanted)):
        # Such an index may be the original one, or one that was reset after a shuffle.
        warn(
            f"the rows of {pair} are in different orders, and were matched by their labels, "
            f"although one has only the default labels 0, 1, 2, … {_BY_POSITION}"
        )
    return _by_position(value)[order]


def _by_position(value: Any) -> Any:
    return value.iloc if is_pandas(value) else value


def squared_up(value: Any) -> Any:
    """A frame with the same labels on both sides, such as a covariance, in one order on both."""
    if not (is_pandas(value) and is_frame(value) and value.columns.is_unique):
        return value
    is_square = len(value) == value.shape[1] and set(value.index) == set(value.columns)
    return value.loc[:, value.index] if is_square else value


def _are_same(rows: Any, others: Any) -> bool:
    return bool(rows.equals(others) or rows.tolist() == others.tolist())


def _length(value: Any) -> int | None:
    if isinstance(value, list | tuple) or is_frame(value) or len(getattr(value, "shape", ())):
        return value.shape[0] if hasattr(value, "shape") else len(value)
    return None


def _order(pair: str, wanted: Any, rows: Any) -> np.ndarray:
    if not (rows.is_unique and wanted.is_unique):
        raise ValueError(
            f"the row labels of {pair} differ, and some are repeated, so the rows cannot be "
            f"matched: take both from one data frame. {_BY_POSITION}"
        )
    if rows.nlevels > 1 and None not in rows.names and set(rows.names) == set(wanted.names):
        rows = rows.reorder_levels(wanted.names)
    positions = {label: position for position, label in enumerate(rows.tolist())}
    if absent := [label for label in wanted.tolist() if label not in positions]:
        raise ValueError(
            f"the row labels of {pair} differ: only the first has {listed(absent)}. Take both from "
            f"one data frame. {_BY_POSITION}"
        )
    return np.array([positions[label] for label in wanted.tolist()])


def are_names(labels: Sequence[Any] | None) -> bool:
    """Whether labels tell their items apart, and say more than their positions do."""
    return (
        labels is not None and len(set(map(str, labels))) == len(labels) and not are_default(labels)
    )


def are_default(columns: Sequence[Any]) -> bool:
    """Whether these are the names that a frame gives to the columns of a bare array."""
    return all(name in (number, f"column_{number}") for number, name in enumerate(columns))


def select_columns(name: str, value: Any, columns: Sequence[Any] | None) -> Any:
    """The `columns` of a frame, in that order; others are dropped, and a lacking one is refused.

    Where either side has no names, `value` is returned as it is, to be read by position.
    """
    rows = value if columns and isinstance(value, list | tuple) else ()
    if rows and all(is_pandas(row) and row.ndim == 1 for row in rows):
        value = sys.modules["pandas"].DataFrame(value)  # rows that were taken from a frame
    given = column_names(value)
    if columns is None or given is None or given == tuple(columns):
        return value
    counts = collections.Counter(given)
    if absent := [column for column in columns if column not in counts]:
        if are_default(given) or are_default(columns):
            return value
        raise ValueError(
            f"{name} lacks the columns {listed(absent)}, and has {listed(given)}: rename its "
            "columns, or pass an array to match them by position"
        )
    if len(set(columns)) < len(columns) or any(counts[column] > 1 for column in columns):
        raise ValueError(f"the columns of {name} cannot be matched: give each a name of its own")
    if is_pandas(value) or is_xarray(value):
        positions = {column: position for position, column in enumerate(given)}
        return _by_position(value)[:, [positions[column] for column in columns]]
    return wrapped(value).select(list(columns)).to_native()
