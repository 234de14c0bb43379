"""Arrays and data frames as a network's batches, read alike in training and in prediction."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from bdl import _reading
from bdl._batches import Reader, is_sequence
from bdl._nested import map_tensors, tensors_in
from bdl._reading import Design, Levels

LAYOUT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Layout:
    """The columns and the levels of the tables that a network was fitted to."""

    inputs: dict[str, Design] = dataclasses.field(default_factory=dict)  # by the argument
    target_columns: tuple[Any, ...] | None = None
    classes: Levels | None = None

    def describe(self) -> dict[str, Any]:
        """As JSON can hold it."""
        return {
            "version": LAYOUT_VERSION,
            "inputs": {key: design.describe() for key, design in self.inputs.items()},
            "target_columns": self.target_columns and list(self.target_columns),
            "classes": self.classes and list(self.classes.labels),
        }

    @classmethod
    def from_description(cls, described: Mapping[str, Any]) -> Self:
        inputs = {key: Design.from_description(d) for key, d in described["inputs"].items()}
        columns, classes = described["target_columns"], described["classes"]
        return cls(inputs, columns and tuple(columns), classes and Levels(tuple(classes)))

    def read_targets(self, name: str, value: Any) -> Tensor:
        """Anything but a tensor, which holds codes already."""
        value = _reading.select_columns(name, value, self.target_columns)
        if classes := self.classes or _numbered_classes(name, value):
            return torch.from_numpy(classes.codes(name, value))
        targets = _reading.read(name, value).values
        return targets if targets.is_floating_point() else targets.long()


def _numbered_classes(name: str, value: Any) -> Levels | None:
    """The categories 0, 1, 2, … are their own codes, so they need not be remembered."""
    if _reading.is_frame(value):
        return None
    categories = _reading.read_column(name, value).categories
    if categories is None or categories.tolist() != list(range(len(categories))):
        return None
    return Levels(tuple(range(len(categories))))


@dataclasses.dataclass
class LabelledBatches:
    """Batches that were cut from one table, with the labels of its rows."""

    batches: Iterable[Any]
    rows: Any

    def __iter__(self) -> Iterator[Any]:
        return iter(self.batches)


def rows_of(data: Any) -> Any:
    """The row labels of data that are one batch, if they have any."""
    if isinstance(data, LabelledBatches):
        return data.rows
    tables = [] if _is_list_of_batches(data) else _tables_in(data)
    return next((rows for rows in map(_reading.row_labels, tables) if rows is not None), None)


class TableReader:
    """Turns the arrays and frames in any data into tensors, and leaves all else as it is.

    With no `layout`, columns go by position and labels are refused, since the codes that the
    network learned cannot be known.
    """

    def __init__(self, reader: Reader, layout: Layout | None = None) -> None:
        self._reader, self.layout = reader, layout

    def training_data(self, data: Any, *, has_classes: bool) -> Any:
        """As `data`, but the first batch sets the `layout`."""

        def learn(batch: Any) -> Any:
            if self.layout is None and self._needs_reading(batch):
                self.layout = self._layout_of(batch, has_classes)
            return self._batch(batch, "data")

        if isinstance(data, list) and data and all(map(_is_table, data)):
            data = tuple(data)  # batches of inputs alone could not be trained on
        return self._each_batch(learn, data)

    def data(self, data: Any, name: str = "data") -> Any:
        """One batch, or a list or an iterator of batches."""
        return self._each_batch(lambda batch: self._batch(batch, name), data)

    def arguments(self, arguments: Any) -> Any:
        """A tuple or a dict of the model's arguments."""
        return self._batch((arguments, None), "data")[0] if arguments else arguments

    def _each_batch(self, convert: Any, data: Any) -> Any:
        if self._reader.forward is not None:  # it reads its batches itself
            return data
        if isinstance(data, Iterator) and not isinstance(data, Sized | Dataset):
            return map(convert, data)
        if _is_list_of_batches(data):
            return type(data)(map(convert, data)) if _tables_in(data[0]) else data
        return convert(data)

    def _needs_reading(self, batch: Any) -> bool:
        if not (tables := _tables_in(batch)):
            return False
        inputs, targets = self._split(batch)
        if _is_table(targets) or self.layout is not None:
            return True
        # The model may want an array as it is, if it stands beside tensors or holds text.
        is_text = isinstance(tables[0], np.ndarray) and _reading.holds_labels(tables[0])
        return not (tensors_in(inputs) or is_text)

    def _split(self, batch: Any) -> tuple[Any, Any]:
        """The inputs, and the targets or `None`."""
        if isinstance(batch, Mapping):
            return {k: v for k, v in batch.items() if k != "labels"}, batch.get("labels")
        if not is_sequence(batch) or not self._reader.has_targets(batch):
            return batch, None
        is_plain = isinstance(batch[-1], list) and not tensors_in(batch[-1])
        return tuple(batch[:-1]), np.array(batch[-1], object) if is_plain else batch[-1]

    def _arguments(self, inputs: Any) -> dict[str, Any]:
        """The tables and tensors among the inputs, by the model's names for its arguments."""
        while is_sequence(inputs) and len(inputs) == 1:
            inputs = inputs[0]
        if isinstance(inputs, Mapping):
            return {key: value for key, value in inputs.items() if _is_data(value)}
        names = [parameter.name for parameter in self._reader.positional]
        return {
            names[position] if position < len(names) else str(position): value
            for position, value in enumerate(inputs if is_sequence(inputs) else [inputs])
            if _is_data(value)
        }

    def _layout_of(self, batch: Any, has_classes: bool) -> Layout:
        inputs, targets = self._split(batch)
        arguments = self._arguments(inputs)
        designs = {
            key: Design.of(_title(key, arguments, "data"), value, coding="all", keep_unused=True)
            for key, value in arguments.items()
        }
        for design in designs.values():
            _check_width(self._reader.model, design)
        if has_classes and _reading.holds_labels(targets):
            classes = Levels.of("y in data", targets, keep_unused=True, check=True)
            return Layout(designs, None, classes)
        return Layout(designs, _reading.column_names(targets))

    def _batch(self, batch: Any, name: str) -> Any:
        if not self._needs_reading(batch):
            return batch
        layout, (inputs, targets) = self.layout or Layout(), self._split(batch)
        arguments, of_targets = self._arguments(inputs), f"y in {name}"
        titles = {key: _title(key, arguments, name) for key in arguments}
        aligned = _reading.align(
            {titles[key]: value for key, value in arguments.items()} | {of_targets: targets}
        )
        tensors = {
            id(value): self._inputs(titles[key], aligned[titles[key]], layout.inputs.get(key))
            for key, value in arguments.items()
            if _is_table(value)
        }
        inputs = map_tensors(lambda tensor: tensor, inputs, lambda x: tensors.get(id(x), x))
        if _is_table(targets):
            targets = layout.read_targets(of_targets, aligned[of_targets])
            if targets.is_floating_point():
                wide = torch.promote_types(self._dtype, torch.float32)
                targets = _rounded(of_targets, targets, wide)
        if isinstance(batch, Mapping):
            return inputs if targets is None else inputs | {"labels": targets}
        has_targets = is_sequence(batch) and self._reader.has_targets(batch)
        return (*inputs, targets) if has_targets else inputs

    def _inputs(self, name: str, value: Any, design: Design | None) -> Tensor:
        inputs = (design or Design()).matrix(name, value)
        modules = self._reader.model.modules()
        if inputs.dtype is torch.int64 and any(isinstance(m, _LOOK_UPS) for m in modules):
            return inputs
        is_column = _reading.is_series(value) and inputs.ndim == 1
        return _rounded(name, inputs[:, None] if is_column else inputs, self._dtype)

    @property
    def _dtype(self) -> torch.dtype:
        params = (param for param in self._reader.model.parameters() if param.is_floating_point())
        return next((param.dtype for param in params), torch.get_default_dtype())


_LOOK_UPS = nn.Embedding | nn.EmbeddingBag


def _title(key: str, arguments: Sized, name: str) -> str:
    return f"{'X' if len(arguments) == 1 else key} in {name}"


def _is_table(value: Any) -> bool:
    if isinstance(value, np.ndarray) or _reading.is_xarray(value):
        return value.ndim > 0
    return _reading.is_frame(value) or _reading.is_series(value) or _reading.is_bare_column(value)


def _is_data(value: Any) -> bool:
    return isinstance(value, Tensor) or _is_table(value)


def _tables_in(value: Any) -> list[Any]:
    if isinstance(value, Mapping) or is_sequence(value):
        parts = value.values() if isinstance(value, Mapping) else value
        return [table for part in parts for table in _tables_in(part)]
    return [value] if _is_table(value) else []


def _is_list_of_batches(data: Any) -> bool:
    """The parts of a batch differ in kind or in rank, unless a tuple says that it is one."""
    if not is_sequence(data) or not data:
        return False
    if all(map(_is_data, data)):
        return isinstance(data, list) and len({len(part.shape) for part in data}) == 1
    return all(map(is_sequence, data)) or all(isinstance(part, Mapping) for part in data)


def _rounded(name: str, values: Tensor, dtype: torch.dtype) -> Tensor:
    if dtype is not torch.float64 and _reading.loses_precision(values):
        _reading.warn(
            f"{name} has a column whose values are too far from zero and too close together for "
            f"the model's {dtype}: standardise it, or convert the model with double()"
        )
    return _reading.read(name, values, dtype).values


def _check_width(model: nn.Module, design: Design) -> None:
    while isinstance(model, nn.Sequential) and len(model):
        model = model[0]
    if design.factors and isinstance(model, nn.Linear):
        design.check_width("X in data", model.in_features, "the model's in_features")
