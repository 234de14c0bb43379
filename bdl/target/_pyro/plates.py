"""Choosing the rows of subsampled plates."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from pyro.poutine.subsample_messenger import SubsampleMessenger
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bdl.target._pyro.patches import patched


@dataclasses.dataclass
class Plates:
    """What the runs so far have shown of a program's plates.

    - `sizes`: the size and the batch size of each plate that takes minibatches.
    - `given`: the rows that the last run passed as `subsample=`, and the plate's size.
    - `sources`: which of the program's calls of `randperm` and `randint` draws a plate's rows.
    """

    sizes: dict[str, tuple[int, int]] = dataclasses.field(default_factory=dict)
    given: dict[str, tuple[Any, int]] = dataclasses.field(default_factory=dict)
    sources: dict[int, str] = dataclasses.field(default_factory=dict)

    @contextlib.contextmanager
    def taking(self, rows: Sequence[Tensor]) -> Iterator[None]:
        """Give these rows to the plates of `sizes`, in order. With none, they take all theirs.

        A handler cannot do this, because Pyro insists on the `subsample_size` written in the model.
        """
        chosen = dict(zip(self.sizes, rows, strict=False))
        original = SubsampleMessenger._subsample

        def subsample(name: str, size: Any, batch_size: Any, given: Any, *args: Any) -> Any:
            if name in self.sources.values():
                batch_size = None
            elif given is not None:
                if not rows:  # another plate's minibatch must not outlive its vmap
                    self.given[name] = given, size
            elif size is not None and batch_size is not None:
                known, _ = self.sizes.setdefault(name, (size, batch_size))
                batch_size, given = None, chosen.get(name) if size == known else None
            return original(name, size, batch_size, given, *args)

        draws = _ReplaceDraws(self, chosen) if self.sources else contextlib.nullcontext()
        with patched(SubsampleMessenger, "_subsample", staticmethod(subsample)), draws:
            yield

    def adopt(self, draws: "RowDraws") -> None:
        """Read as minibatches the `given` rows that were drawn evenly from all of their plate."""
        for name, (rows, size) in self.given.items():
            for call, (result, bounds) in enumerate(draws.calls):
                is_source = rows is result or getattr(rows, "_base", None) is result
                if is_source and bounds == (0, size):
                    self.sources[call], self.sizes[name] = name, (size, len(rows))


def random_rows(size: int, batch_size: int, count: int, device: torch.device) -> Tensor:
    """`count` minibatches. A full one stays in order, since `pyro.subsample` would not index it."""
    if batch_size >= size:
        return torch.arange(size, device=device).repeat(count, 1)
    return torch.randint(size, (count, batch_size), device=device)


class RowDraws(TorchFunctionMode):
    """Notes the result and the range of each call of `randperm` and `randint`."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[tuple[Tensor, tuple[int, ...]]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if func in (torch.randperm, torch.randint):
            given = (*args, *map(kwargs.get, ("low", "high", "n")))
            bounds = 0, *(number for number in given if isinstance(number, int))
            self.calls.append((result, bounds[-2:]))
        return result


class _ReplaceDraws(TorchFunctionMode):
    """Answers the calls that draw a plate's rows with the chosen rows."""

    def __init__(self, plates: Plates, chosen: dict[str, Tensor]) -> None:
        super().__init__()
        self._plates, self._chosen, self._count = plates, chosen, 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in (torch.randperm, torch.randint):
            name, self._count = self._plates.sources.get(self._count), self._count + 1
            if name is not None:
                rows = self._chosen.get(name)
                if rows is None:
                    rows = torch.arange(self._plates.sizes[name][0], device=kwargs.get("device"))
                return _Shuffle(rows) if func is torch.randperm else rows
        return func(*args, **kwargs)


class _Shuffle:
    """Stands in for a permutation, of which the program may take one slice."""

    def __init__(self, rows: Tensor) -> None:
        self._unused = [rows]

    def __getitem__(self, index: Any) -> Tensor:
        if not isinstance(index, slice) or not self._unused:
            raise TypeError("the permutation serves more than the plate")
        return self._unused.pop()
