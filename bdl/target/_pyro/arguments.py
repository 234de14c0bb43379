"""A model's arguments as tensors."""

import enum
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdl import _reading
from bdl._devices import CPU, first_accelerator, moved
from bdl._reading.frames import is_instance, listed
from bdl.target._levels import Levels
from bdl.target._parts import Names, Part, aligned, read_part, telling
from bdl.target._pyro.frames import Frame


class Reach(enum.IntEnum):
    """How much is converted.

    A model may convert a frame by itself, and a list of strings may be names for it to loop over.
    """

    ARRAYS = 0  # arguments that are NumPy arrays or lists of numbers
    FRAMES = 1  # also series and data frames, and arrays inside dicts
    LISTS = 2  # also lists and arrays that hold strings or None, and lists inside dicts


class Arguments:
    """The call of a model. `parts` are its data, as far as `convert` and `read` have got."""

    def __init__(self, model: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> None:
        self.model, self._keywords = model, list(kwargs)
        self._given = dict(zip(_names(model, len(args), kwargs), args, strict=True)) | kwargs
        self._leaves = aligned(dict(_leaves(self._given)))
        self._needs = {
            name: need
            for name, leaf in self._leaves.items()
            if (need := _reach_of(leaf, is_nested=name not in self._given)) is not None
        }
        self.device = first_accelerator(self._leaves.values()) or CPU

    def reaches(self) -> list[Reach]:
        """The conversions that differ for these arguments, in the order in which to try them."""
        lists = [Reach.LISTS] if Reach.LISTS in self._needs.values() else []
        if Reach.FRAMES in self._needs.values():
            return [Reach.FRAMES, *lists, Reach.ARRAYS]
        return [Reach.ARRAYS, *lists]

    def convert(self, reach: Reach) -> None:
        self.reach = reach
        names = [name for name, need in self._needs.items() if need <= reach]
        self._frames = [name for name in names if _reading.is_frame(self._leaves[name])]
        self._places: list[tuple[str, Any]] = [(n, None) for n in names if n not in self._frames]
        self.parts = [_read(name, self._leaves[name]) for name, _ in self._places]

    def read(self, name: str, key: Any) -> None:
        """Add a column of a frame, or the matrix of a tuple of them."""
        frame = self._leaves[name]
        columns = _reading.column_names(frame) or ()
        for column in key if isinstance(key, tuple) else (key,):
            if (count := columns.count(column)) != 1:
                raise ValueError(
                    f"the model asks for the column {column!r}, but {name} has {count or 'none'} "
                    f"of that name among {listed(columns, 20)}"
                )
        if isinstance(key, tuple):
            part = _read(name, _reading.select_columns(name, frame, key))
        else:
            part = _read(f"{name}[{key!r}]", dict(_reading.split_frame(frame))[key])
        self.parts.append(part)
        self._places.append((name, key))

    def row_labels(self) -> list[Names | None]:
        """For each part, the labels of its rows, if they say more than their positions."""
        return [telling(_reading.row_labels(self._leaves[name])) for name, _ in self._places]

    def keys(self, length: int) -> Iterator[Names]:
        """Each index or column of labels that tells apart the rows of a table of this length."""
        for leaf in self._leaves.values():
            if (_reading.is_frame(leaf) or _reading.is_series(leaf)) and len(leaf) == length:
                columns = _reading.split_frame(leaf) if _reading.is_frame(leaf) else []
                labels = [list(column) for _, column in columns if _reading.holds_labels(column)]
                yield from filter(None, map(telling, [_reading.row_labels(leaf), *labels]))

    def bound(self, tensors: Sequence[Tensor]) -> Callable[[], Any]:
        """The model, with one of `tensors` in place of each part."""
        placed = dict(zip(self._places, tensors, strict=True))
        leaves = self._leaves | {name: t for (name, key), t in placed.items() if key is None}
        for name in self._frames:
            frame = self._leaves[name]
            own = {key: tensor for (owner, key), tensor in placed.items() if owner == name}
            leaves[name] = Frame(name, _reading.column_names(frame), len(frame), own)
        values = {name: _rebuilt(name, value, leaves) for name, value in self._given.items()}
        keywords = {name: values.pop(name) for name in self._keywords}
        return functools.partial(self.model, *values.values(), **keywords)


def _names(model: Callable[..., Any], count: int, taken: Any) -> list[str]:
    """The names by which messages know the positional arguments."""
    try:
        parameters = list(inspect.signature(getattr(model, "forward", model)).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    names = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    if len(names) < count or any(name in taken for name in names[:count]):
        return [f"argument {place + 1}" for place in range(count)]
    return names[:count]


def _leaves(values: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        if type(value) is dict:
            yield from _leaves({f"{name}[{key!r}]": part for key, part in value.items()})
        else:
            yield name, value


def _rebuilt(name: str, value: Any, leaves: dict[str, Any]) -> Any:
    """`value` with new `leaves`. A dict in which nothing changes stays the user's own."""
    if type(value) is not dict:
        return leaves[name]
    twin = {key: _rebuilt(f"{name}[{key!r}]", part, leaves) for key, part in value.items()}
    return value if all(twin[key] is value[key] for key in value) else twin


def _reach_of(value: Any, is_nested: bool) -> Reach | None:
    """The least that converts `value`, or `None` if it is no data."""
    if isinstance(value, Tensor | Levels):
        return Reach.ARRAYS
    is_column = is_instance(
        value, {"pandas": ["Index"], "pandas.api.extensions": ["ExtensionArray"]}
    )
    if is_column or _reading.is_frame(value) or _reading.is_series(value):
        return Reach.FRAMES
    first = value
    while isinstance(first, list) and first:
        first = first[0]
    if not isinstance(value, list | np.ndarray) or isinstance(first, Tensor | list | tuple):
        return None
    try:
        kind = _reading.read_column("", value).kind
    except ValueError:  # ragged
        return None
    if kind not in ("numbers", "text"):
        return None
    if np.asarray(value).dtype.kind not in "biuf" or (is_nested and isinstance(value, list)):
        return Reach.LISTS
    return Reach.FRAMES if is_nested else Reach.ARRAYS


def _read(name: str, given: Any) -> Part:
    """As `read_part`, but gaps become NaN, which the model may mask or observe."""
    if isinstance(given, Tensor):
        return Part(name, given, is_tensor=True)
    if isinstance(given, Levels):
        return read_part(name, given)
    if _reading.is_frame(given):
        if _reading.holds_labels(given):
            return read_part(name, given)
        values = _reading.read(name, given, missing="keep").values
        return Part(name, values, columns=telling(_reading.column_names(given)))
    column = _reading.read_column(name, given)
    if column.kind not in ("text", "categories") or (column.is_numeric and column.missing.any()):
        # Infinity passes, as it may be a bound or a censored time.
        return Part(name, torch.from_numpy(np.array(column.numbers(name))))
    if not column.missing.any():
        return read_part(name, given)
    levels = _reading.Levels.of(name, given, keep_unused=True, check=True)
    codes = np.where(column.missing, np.nan, levels.codes(name, given, missing="keep"))
    return Part(name, torch.from_numpy(codes), categories=levels.labels)


def observation(name: str, value: Any, device: torch.device) -> Tensor:
    """What a model passes as `obs`, if that is no tensor."""
    if isinstance(value, Frame):
        return value.matrix()
    part = _read(f"obs of {name!r}", value)
    if part.levels is not None:
        raise ValueError(f"obs of {name!r} holds labels: pass them as an argument of the model")
    tensor = part.values
    return moved(
        tensor.to(torch.get_default_dtype()) if tensor.is_floating_point() else tensor, device
    )
