"""The data of `Target.from_data`, and the form in which its likelihood takes them."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from bdl import _reading
from bdl._reading.frames import listed
from bdl._tensors import Tensors
from bdl.target._parts import Part, aligned, read_part
from bdl.target._watch import UnreadError

Likelihood = Callable[..., Tensor]


class _Batch(Mapping[Any, Tensor]):
    """Rows of a table. A list of names gives a matrix."""

    def __init__(self, names: Sequence[Any], read: dict[Any, Tensor]) -> None:
        self._names, self._read = names, read

    def __getitem__(self, key: Any) -> Tensor:
        if _reading.is_bare_column(key):  # such as frame.columns[1:]
            key = list(key)
        names = key if isinstance(key, list) else [key]
        if not all(isinstance(name, str | int) for name in names):
            raise TypeError(f"a batch is indexed by a column's name or a list of them, not {key}")
        if (key := tuple(key) if isinstance(key, list) else key) not in self._read:
            raise UnreadError(key)
        return self._read[key]

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self._names else default

    def __contains__(self, key: object) -> bool:
        return key in self._names

    def __iter__(self) -> Iterator[Any]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class OfBatch:
    """Calls a likelihood that takes one mapping, with the columns under `keys` as its arrays."""

    def __init__(self, likelihood: Likelihood, names: Sequence[Any]) -> None:
        self._likelihood, self._names = likelihood, names
        self.keys: list[Any] = []

    def __call__(self, values: Tensors, *arrays: Tensor) -> Tensor:
        batch = _Batch(self._names, dict(zip(self.keys, arrays, strict=True)))
        return self._likelihood(values, batch)


class Table:
    """A data frame or a dict of columns. Only the columns that are asked for are read."""

    def __init__(self, data: Any) -> None:
        self._frame = data if _reading.is_frame(data) else None
        pairs = list(data.items()) if self._frame is None else _reading.split_frame(data)
        self.names = [name for name, _ in pairs]
        columns = aligned({_title(name): column for name, column in pairs})
        self._columns = {name: columns[_title(name)] for name in self.names}

    def read(self, key: Any) -> Part:
        """One column, or a matrix for a tuple of names."""
        names = key if isinstance(key, tuple) else (key,)
        for name in names:
            if (count := self.names.count(name)) != 1:
                raise ValueError(
                    f"log_likelihood asks for the column {name!r}, but data has {count or 'none'} "
                    f"of that name among {listed(self.names, 20)}"
                )
        if not isinstance(key, tuple):
            return read_part(_title(key), self._columns[key])
        if self._frame is None:
            raise ValueError("a list of columns needs a data frame; put the matrix in the dict")
        title = _title(list(key))
        return read_part(title, _reading.select_columns(title, self._frame, key))


def _title(key: Any) -> str:
    return f"data[{key!r}]"


def data_parameters(likelihood: Likelihood) -> list[str]:
    """The names of the arguments that a likelihood needs after the variables."""
    try:
        parameters = list(inspect.signature(likelihood).parameters.values())[1:]
    except (TypeError, ValueError):
        return []
    return [
        parameter.name
        for parameter in parameters
        if parameter.default is parameter.empty
        and parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ]
