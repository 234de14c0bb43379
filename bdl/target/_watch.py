"""Runs a density once, to see what it does with each array of its data."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from bdl._seeds import seeded, seeded_beyond_torch
from bdl._vmap import validation
from bdl.target._space import Values

# Takes the variables and the data. It may return the log density's terms in place of their sum.
Density = Callable[[Values, Sequence[Tensor]], Tensor]

_CASTS = {"to", "type", "type_as", "long", "int", "float", "double", "clone", "contiguous"}
_TRANSPOSES = {"T", "mT", "t"}
_REARRANGEMENTS = _CASTS | _TRANSPOSES | {"getitem", "index_select", "detach", "cat", "stack"}
_REARRANGEMENTS |= {"view", "reshape", "flatten", "squeeze", "unsqueeze", "expand", "expand_as"}
_PRODUCTS = {"matmul", "mm", "mv"}


class UnreadError(LookupError):
    """A density asked for a column, `args[0]`, that has yet to be read. It ends any watch."""


class Axis(NamedTuple):
    tensor: Tensor
    dim: int

    @property
    def size(self) -> int:
        return self.tensor.shape[self.dim]


@dataclasses.dataclass
class Uses:
    """What a density did with one array."""

    lookups: list[Axis] = dataclasses.field(default_factory=list)  # what it indexed
    weights: list[Axis] = dataclasses.field(default_factory=list)  # what its columns multiplied
    types: set[torch.dtype] = dataclasses.field(default_factory=set)  # that operations insisted on
    in_arithmetic: bool = False  # it was combined with floats
    beyond_lookups: bool = False  # its values served as anything but an index
    compared_with: set[int] = dataclasses.field(default_factory=set)  # other arrays, by ==
    negative_index: bool = False
    too_short: Axis | None = None  # what it would have indexed out of range


class Codes(torch.nn.Parameter):
    """Notices a comparison with text, which torch answers with one plain `False`.

    A parameter is the kind of tensor whose results are ordinary tensors.
    """

    met_text = False
    __hash__ = Tensor.__hash__

    def __eq__(self, other: Any) -> Any:
        self.met_text |= isinstance(other, str)
        return super().__eq__(other)

    def __ne__(self, other: Any) -> Any:
        self.met_text |= isinstance(other, str)
        return super().__ne__(other)


class _Origin(NamedTuple):
    tensor: Tensor  # held, so that no other takes its id
    arrays: frozenset[int]
    is_copy: bool  # it holds the arrays' own values, and not results computed from them
    column_dim: int | None  # where the columns of the one array lie, counted from the end


@contextlib.contextmanager
def probing(device: torch.device) -> Iterator[None]:
    """An evaluation that the user should not notice, and that repeats if the density is random."""
    quiet = warnings.catch_warnings(action="ignore")
    with seeded(0, device), seeded_beyond_torch(0), validation(False), quiet:
        yield


def operation_name(func: Any) -> str:
    if getattr(func, "__name__", "") == "__get__":  # a property, such as T
        func = func.__self__
    return getattr(func, "__name__", "").strip("_")


def holds_exactly(tensor: Tensor, dtype: torch.dtype) -> bool:
    """Whether a cast changes no value by more than a float's rounding."""
    return dtype.is_floating_point or bool((tensor.to(dtype) == tensor).all())


@functools.cache
def _is_elementwise(name: str) -> bool:
    packet: Any = getattr(torch.ops.aten, name, None) if name else None
    overloads = packet.overloads() if hasattr(packet, "overloads") else []
    tagged = any(torch.Tag.pointwise in getattr(packet, each).tags for each in overloads)
    return tagged or name in ("rdiv", "rpow", "floordiv")


def _indices(name: str, args: Sequence[Any]) -> Iterator[tuple[Tensor, Axis]]:
    """Each tensor that an operation uses as an index, and what it indexes."""
    match name, args:
        case "getitem", (table, key):
            keys = key if isinstance(key, tuple) else (key,)
            widths = [_dims_taken(each) for each in keys]
            dim = 0
            for each, width in zip(keys, widths, strict=True):
                if isinstance(each, Tensor) and each.dtype not in (torch.bool, torch.uint8):
                    yield each, Axis(table, dim)
                dim += table.ndim - sum(widths) if each is Ellipsis else width
        case (("index_select" | "gather"), (table, int(dim), Tensor() as index, *_)):
            yield index, Axis(table, dim % max(table.ndim, 1))
        case "take", (table, index) if table.ndim == 1:
            yield index, Axis(table, 0)
        case "embedding", (index, table, *_):
            yield index, Axis(table, 0)


def _dims_taken(key: Any) -> int:
    if isinstance(key, Tensor) and key.dtype is torch.bool:
        return key.ndim
    return 0 if key is None or key is Ellipsis else 1


class Watcher(TorchFunctionMode):
    """Follows `arrays` through a density. `uses` has one entry for each of them.

    An operation that fails on the type of an array is repeated with another, so that one run finds
    all the types that are needed. Any other failure ends the run, and is kept as `error`.
    """

    def __init__(self, arrays: Sequence[Tensor], like: Tensor) -> None:
        super().__init__()
        self._arrays, self._like = arrays, like
        self.uses = [Uses() for _ in arrays]
        self.error: Exception | None = None
        self._origins: dict[int, _Origin] = {}
        for number, array in enumerate(arrays):
            self._follow(array, frozenset([number]), True, -1 if array.ndim == 2 else None)

    def run(self, density: Density, values: Values) -> None:
        try:
            with probing(self._like.device), torch.enable_grad(), self:
                density(values, self._arrays)
        except UnreadError:
            raise
        except Exception as error:
            self.error = error

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = operation_name(func), kwargs or {}
        known = [self._origins[id(t)] for t in tree_leaves((args, kwargs)) if self._knows(t)]
        if not known:
            return func(*args, **kwargs)
        indices = [pair for pair in _indices(name, args) if pair[1].dim < pair[1].tensor.ndim]
        for index, axis in indices:
            self._note_lookup(index, axis)
        try:
            result = func(*args, **kwargs)
        except (RuntimeError, IndexError, TypeError):
            if (result := self._with_other_types(func, args, kwargs, known)) is None:
                raise
        if name == "broadcast_tensors":
            for before, after in zip(args, result, strict=True):
                if origin := self._origins.get(id(before)):
                    self._follow(after, origin.arrays, origin.is_copy, None)
        elif isinstance(result, Tensor):
            operands = [o for o in known if not any(o.tensor is index for index, _ in indices)]
            self._note_result(name, args, operands, result)
        return result

    def _knows(self, value: Any) -> bool:
        return id(value) in self._origins

    def _follow(
        self, tensor: Tensor, arrays: frozenset[int], is_copy: bool, column_dim: int | None
    ) -> None:
        self._origins.setdefault(id(tensor), _Origin(tensor, arrays, is_copy, column_dim))

    def _uses_of_copy(self, tensor: Tensor) -> list[Uses]:
        origin = self._origins.get(id(tensor))
        return [self.uses[n] for n in origin.arrays] if origin and origin.is_copy else []

    def _note_lookup(self, index: Tensor, axis: Axis) -> None:
        for uses in self._uses_of_copy(index) if index.numel() else []:
            uses.lookups.append(axis)
            uses.negative_index |= bool(index.min() < 0)
            if index.max() >= axis.size:  # on a GPU, the operation itself would end the process
                uses.too_short = axis
                raise IndexError(f"index {int(index.max())} is out of range for size {axis.size}")

    def _with_other_types(self, func: Any, args: Any, kwargs: Any, known: list[_Origin]) -> Any:
        for dtype in self._like.dtype, torch.long, torch.bool:
            able = [
                origin
                for origin in known
                if origin.tensor.dtype != dtype
                and all(holds_exactly(self._arrays[number], dtype) for number in origin.arrays)
            ]
            for chosen in [[origin] for origin in able] + [able] * (len(able) > 1):
                casts = {id(origin.tensor): origin.tensor.to(dtype) for origin in chosen}
                new_args, new_kwargs = _replaced((args, kwargs), casts)
                with contextlib.suppress(RuntimeError, IndexError, TypeError):
                    result = func(*new_args, **new_kwargs)
                    for number in frozenset().union(*(origin.arrays for origin in chosen)):
                        self.uses[number].types.add(dtype)
                    return result
        return None

    def _note_result(self, name: str, args: Any, operands: list[_Origin], result: Tensor) -> None:
        is_copy = name in _REARRANGEMENTS
        if not is_copy:
            is_arithmetic = name in _PRODUCTS or _is_elementwise(name)
            for uses in (uses for o in operands for uses in self._uses_of_copy(o.tensor)):
                uses.beyond_lookups = True
                if name in ("eq", "ne"):
                    uses.compared_with.update(*(o.arrays for o in operands if o.is_copy))
                uses.in_arithmetic |= is_arithmetic and result.is_floating_point()
        for origin in operands:
            if (axis := _weights(name, args, origin)) is not None:
                self.uses[min(origin.arrays)].weights.append(axis)
        if name == "getitem":  # a mask selects values, and gives none of its own
            operands = [origin for origin in operands if origin.tensor is args[0]]
        if result.requires_grad or not operands:
            return
        arrays = frozenset().union(*(origin.arrays for origin in operands))
        column_dim = _column_dim(name, operands[0], result) if len(arrays) == 1 else None
        if is_copy or any(origin.tensor.dtype == result.dtype for origin in operands):
            self._follow(result, arrays, is_copy and all(o.is_copy for o in operands), column_dim)


def _replaced(arguments: Any, casts: dict[int, Tensor]) -> Any:
    return tree_map_only(Tensor, lambda tensor: casts.get(id(tensor), tensor), arguments)


def _column_dim(name: str, origin: _Origin, result: Tensor) -> int | None:
    if origin.column_dim is not None and name in _TRANSPOSES:
        return -3 - origin.column_dim
    keeps_places = name in _CASTS or _is_elementwise(name)
    return origin.column_dim if keeps_places and result.shape == origin.tensor.shape else None


def _weights(name: str, args: Any, matrix: _Origin) -> Axis | None:
    """The dimension of the other operand whose elements multiply the columns of `matrix`."""
    if matrix.column_dim is None or len(args) < 2:
        return None
    is_first = args[0] is matrix.tensor
    other = args[1] if is_first else args[0]
    if not isinstance(other, Tensor) or not other.ndim:
        return None
    if name in _PRODUCTS and matrix.column_dim == (-1 if is_first else -2):
        return Axis(other, max(other.ndim - 2, 0) if is_first else other.ndim - 1)
    if name in ("mul", "linear") and matrix.column_dim == -1:
        return Axis(other, other.ndim - 1)
    return None
