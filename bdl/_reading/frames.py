"""Recognising data frames and series, without importing a library that the user has not."""

import sys
from typing import Any

import numpy as np

_FRAMES = {"pandas": ["DataFrame"], "polars": ["DataFrame", "LazyFrame"], "pyarrow": ["Table"]}
_SERIES = {"pandas": ["Series"], "polars": ["Series"], "pyarrow": ["ChunkedArray"]}


def is_instance(value: Any, classes: dict[str, list[str]]) -> bool:
    """`classes` names them by their module. One that is not imported can have no instances."""
    return any(
        isinstance(value, getattr(sys.modules.get(module), name, ()))
        for module, names in classes.items()
        for name in names
    )


def is_frame(value: Any) -> bool:
    return is_instance(value, _FRAMES)


def is_series(value: Any) -> bool:
    return is_instance(value, _SERIES)


def is_bare_column(value: Any) -> bool:
    """Whether it holds a pandas column's values, as an index or a `Categorical` does."""
    return is_instance(value, {"pandas": ["Index"], "pandas.api.extensions": ["ExtensionArray"]})


def is_pandas(value: Any) -> bool:
    return is_instance(value, {"pandas": ["DataFrame", "Series"]})


def is_xarray(value: Any) -> bool:
    return is_instance(value, {"xarray": ["DataArray"]})


def is_plain(value: Any) -> bool:
    """Whether it is a pandas object of one NumPy type of number, which is far quicker to read."""
    if not is_pandas(value):
        return False
    first, *others = (set(value.dtypes) or [None]) if is_frame(value) else [value.dtype]
    return not others and isinstance(first, np.dtype) and first.kind in "biuf"


def wrapped(value: Any) -> Any:
    """A frame or a series behind narwhals' interface, which is the same for every library."""
    import narwhals.stable.v2 as nw

    if is_instance(value, {"polars": ["LazyFrame"]}):
        raise ValueError("a lazy frame holds no data yet: call its collect() first")
    return nw.from_native(value, eager_only=True, allow_series=True)


def row_labels(value: Any) -> Any:
    """A pandas index: that of a pandas object, or of an xarray's first dimension."""
    return value.index if is_pandas(value) else _coordinate(value, 0)


def _coordinate(value: Any, dim: int) -> Any:
    return value.indexes.get(value.dims[dim]) if is_xarray(value) and value.ndim > dim else None


def column_names(value: Any) -> tuple[Any, ...] | None:
    """The names of a frame's or an xarray's columns as strings or integers, or else `None`."""
    if is_frame(value):
        names = value.columns.tolist() if is_pandas(value) else wrapped(value).columns
    elif (coordinate := _coordinate(value, 1)) is not None:
        names = coordinate.tolist()
    else:
        return None
    return tuple(name if type(name) in (str, int) else str(name) for name in names)


def split_frame(frame: Any) -> list[tuple[Any, Any]]:
    """Each column's name, and its series."""
    if is_pandas(frame):  # it alone allows two columns of one name, which narwhals refuses
        return list(frame.items())
    return [(column.name, column.to_native()) for column in wrapped(frame).iter_columns()]


def listed(labels: Any, most: int = 5) -> str:
    """The first few labels, for a message."""
    labels = list(labels)
    rest = f" and {len(labels) - most} more" if len(labels) > most else ""
    return ", ".join(map(repr, labels[:most])) + rest


def place(value: Any, index: list[int]) -> str:
    """Where an entry of `value` is, by position and by any labels, for a message."""
    rows, columns, labels = row_labels(value), column_names(value), []
    if rows is not None:
        labels.append(f"row {rows[index[0] : index[0] + 1].tolist()[0]!r}")
    if columns is not None and len(index) > 1:
        labels.append(f"column {columns[index[1]]!r}")
    position = f" at index {index}" if index else ""
    return f"{position} ({', '.join(labels)})" if labels else position
