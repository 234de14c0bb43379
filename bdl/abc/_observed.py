"""The observed data, and how simulated data are made to match them.

Inside bdl, data sets are always one tensor [batch, ...], with NaN in their gaps and a code for each
label. A summary that wants labels or a table gets them made anew from that tensor.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdl._reading import (
    Column,
    align,
    column_names,
    is_frame,
    is_series,
    read,
    read_column,
    row_labels,
    select_columns,
    split_frame,
)
from bdl._reading.frames import is_instance, is_pandas


def is_table(value: Any) -> bool:
    """Whether this is a series or a frame of a kind that can be made anew."""
    return is_pandas(value) or is_instance(value, {"polars": ["DataFrame", "Series"]})


def _parts(value: Any) -> list[Any]:
    return [series for _, series in split_frame(value)] if is_frame(value) else [value]


def _is_default(rows: Any) -> bool:
    return rows.equals(sys.modules["pandas"].RangeIndex(len(rows)))


def plain_numbers(value: Any) -> Tensor | np.ndarray | None:
    """`value` as numbers that torch can take, if they need no closer look."""
    if isinstance(value, Tensor):
        return None if value.is_complex() else value.detach()
    if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
        return torch.stack([torch.as_tensor(item, device=value[0].device) for item in value])
    if isinstance(value, np.ma.MaskedArray):
        return None
    array = np.asarray(value)
    if array.dtype.kind in "iu":
        return array.astype(np.int64, copy=False) if array.dtype != np.uint64 else None
    return array if array.dtype.kind in "bf" else None


def _narrowed(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """`values` as integers or booleans, if `dtype` is such and that changes none of them."""
    if dtype.kind == "f":
        return values.astype(np.result_type(values, dtype))
    with np.errstate(invalid="ignore"):
        narrow = values.astype(dtype)
    return narrow if (narrow == values).all() else values


class Observed:
    def __init__(self, observed: Any) -> None:
        self.table: Any = observed if is_table(observed) else None
        self.gets_frames = False  # from the simulator
        self._rows, self._columns = row_labels(observed), column_names(observed)
        self._codes: dict[Any, int] = {}
        first = observed[0] if isinstance(observed, list | tuple) and observed else observed
        self._holds_labels = [False]  # for each column of a frame, or else for the whole
        if not isinstance(first, Tensor):
            columns = [read_column("observed", part) for part in _parts(observed)]
            self._holds_labels = [column.present.dtype.kind not in "biuf" for column in columns]
            if any(column.kind == "objects" for column in columns):
                read("observed", observed)  # which says what is wrong
            observed = self._encoded("observed", observed)
        self.values = read("observed", observed, missing="keep").values
        if self.values.isnan().all():
            raise ValueError("observed holds NaN or nothing at all: give it the data that you have")
        self.has_labels, self.has_gaps = any(self._holds_labels), bool(self.values.isnan().any())

    def _coded(self, name: str, part: Any, wants_labels: bool) -> np.ndarray:
        column = read_column(name, part)
        if len(column.present) and (column.present.dtype.kind not in "biuf") != wants_labels:
            raise ValueError(
                f"{name} holds {column.present[0]!r} where observed holds "
                f"{'labels' if wants_labels else 'numbers'}: give both in the same form"
            )
        present = column.present
        if wants_labels:
            present = np.array([self._codes.setdefault(c, len(self._codes)) for c in present], int)
        return Column(present, column.missing, "numbers").numbers(name)

    def _encoded(self, name: str, value: Any) -> np.ndarray:
        parts, kinds = _parts(value), self._holds_labels
        if len(set(kinds)) == 1:
            kinds = kinds[:1] * len(parts)
        elif not is_frame(value):
            parts = list(np.moveaxis(np.asarray(value, object), -1, 0))
        if len(parts) != len(kinds):
            raise ValueError(f"{name} has {len(parts)} columns, and observed has {len(kinds)}")
        arrays = [self._coded(name, *pair) for pair in zip(parts, kinds, strict=True)]
        return np.stack(arrays, -1) if is_frame(value) or len(parts) > 1 else arrays[0]

    def _numbers(self, result: Any) -> Tensor | np.ndarray:
        numbers = None if self.has_labels else plain_numbers(result)
        return self._encoded("the result", result) if numbers is None else numbers

    def read_one(self, result: Any) -> Tensor | np.ndarray:
        """One simulated data set, with its rows and columns in the observed order."""
        if isinstance(result, np.ndarray) or not (is_frame(result) or is_series(result)):
            return self._numbers(result)
        if self.table is None and is_table(result) and result.shape == self.values.shape:
            # The summary may have been written for what the simulator gives.
            self.table, self._columns = result, column_names(result)
        self.gets_frames = is_frame(result)
        result = select_columns("the result", result, self._columns)
        if self._must_align(row_labels(result)):
            result = align({"observed": self.table, "the result": result})["the result"]
        return self._numbers(result)

    def _must_align(self, rows: Any) -> bool:
        """Labels 0, 1, 2, … say nothing, unless a simulation has them in another order."""
        if rows is None or self._rows is None or _is_default(rows):
            return False
        return not _is_default(self._rows) or set(rows) == set(self._rows)

    def read_batch(self, result: Any) -> Tensor | np.ndarray:
        """Many data sets. A frame has a row for each, and a column for each row of observed."""
        if is_frame(result) and self._rows is not None and self._columns is None:
            result = select_columns("the result", result, self._rows.tolist())
        elif isinstance(result, list | tuple) and result and is_table(result[0]):
            return np.array([self.read_one(table) for table in result])
        return self._numbers(result)

    def _decoded(self, values: np.ndarray, holds_labels: bool) -> np.ndarray:
        if not holds_labels:
            return values
        gaps = np.isnan(values)
        labels = np.array([*self._codes, None], object) if gaps.any() else np.array([*self._codes])
        return labels[np.where(gaps, -1, values).astype(int)]

    def arrays(self, data: Tensor) -> np.ndarray:
        """The data sets as NumPy arrays, of objects if they hold both labels and numbers."""
        values = data.numpy(force=True).copy()
        if len(set(self._holds_labels)) == 1:
            return self._decoded(values, self.has_labels)
        pairs = zip(np.moveaxis(values, -1, 0), self._holds_labels, strict=True)
        return np.stack([self._decoded(*pair).astype(object) for pair in pairs], -1)

    def tables(self, data: Tensor) -> Iterator[Any]:
        """The data sets as series or frames, with the observed labels and types."""
        models = _parts(self.table)
        values = data.numpy(force=True).reshape(len(data), -1, len(models))
        kinds = self._holds_labels * (len(models) // len(self._holds_labels))
        columns = []
        for index, (model, holds_labels) in enumerate(zip(models, kinds, strict=True)):
            column = self._decoded(values[..., index], holds_labels)
            dtype = read_column("observed", model).present.dtype
            columns.append(column if holds_labels else _narrowed(column, dtype))
        build = self._in_pandas if is_pandas(self.table) else self._in_polars
        return (build(models, parts) for parts in zip(*columns, strict=True))

    def _in_pandas(self, models: list[Any], parts: tuple[np.ndarray, ...]) -> Any:
        pandas, columns = sys.modules["pandas"], []
        for model, part in zip(models, parts, strict=True):
            if isinstance(model.dtype, pandas.CategoricalDtype):
                known = model.cat.categories
                new = [c for c in pandas.unique(part) if c not in known and not pandas.isna(c)]
                part = pandas.Categorical(part, [*known, *new], model.cat.ordered)
            columns.append(part)
        if not is_frame(self.table):
            return pandas.Series(columns[0], self._rows, name=models[0].name)
        frame = pandas.DataFrame(dict(enumerate(columns)), self._rows)
        frame.columns = self.table.columns
        return frame

    def _in_polars(self, models: list[Any], parts: tuple[np.ndarray, ...]) -> Any:
        polars, columns = sys.modules["polars"], []
        for model, part in zip(models, parts, strict=True):
            if part.dtype.kind in "OU":
                columns.append(polars.Series(model.name, part.tolist(), model.dtype))
            else:
                columns.append(polars.Series(model.name, part, nan_to_null=True))
        return polars.DataFrame(columns) if is_frame(self.table) else columns[0]

    def compared(self, data: Tensor) -> Tensor:
        """The entries that were observed, as [batch, entry]. A label counts 1 if it differs."""
        observed = self.values
        if self.has_labels:
            is_label = torch.tensor(self._holds_labels, device=data.device)
            data = data.where(~is_label | data.isnan(), (data != observed).to(data.dtype))
        data = data.reshape(len(data), -1)
        return data[:, ~observed.isnan().flatten()] if self.has_gaps else data
