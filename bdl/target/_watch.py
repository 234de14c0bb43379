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
from bdl._tensors import Tensors
from bdl._vmap import validation

# Takes the variables and the data. It may return the log density's terms in place of their sum.
DensityOfData = Callable[[Tensors, Sequence[Tensor]], Tensor]

_CASTS = {"to", "type", "type_as", "long", "int", "float", "double", "clone", "contiguous"}
_TRANSPOSES = {"T", "mT", "t"}
_REARRANGEMENTS = _CASTS | _TRANSPOSES | {"getitem", "index_select", "detach", "cat", "stack"}
_REARRANGEMENTS |= {"view", "reshape", "flatten", "squeeze", "unsqueeze", "expand", "expand_as"}
_PRODUCTS = {"matmul", "mm", "mv"}
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}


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
    in_formula: bool = False  # whole numbers that were calculated from it were combined with floats
    as_number: bool = False  # it was calculated with in any way, or compared with a number
    is_added: bool = False  # to another array
    beyond_lookups: bool = False  # its values served as anything but an index
    compared_with: set[int] = dataclasses.field(default_factory=set)  # other arrays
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
    by_element: frozenset[int]  # the arrays that enter as in year - 2000, and not by a sum or count
    column_dim: int | None = None  # where the columns of the one array lie, counted from the end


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


def _holds_0_and_1(tensor: Tensor) -> bool:
    return tensor.dtype is not torch.bool and holds_exactly(tensor, torch.bool)


def _cuts_fraction(name: str, args: Any, kwargs: Any) -> bool:
    """Before it broadcasts them, Normal(counts, 1.5) gives 1.5 the type of the counts."""
    is_fraction = name == "tensor" and args and isinstance(args[0], float) and args[0] % 1 != 0
    return bool(is_fraction) and kwargs.get("dtype") in (torch.long, torch.int, torch.bool)


@functools.cache
def _is_elementwise(name: str) -> bool:
    packet: Any = getattr(torch.ops.aten, name, None) if name else None
    overloads = packet.overloads() if hasattr(packet, "overloads") else []
    tagged = any(torch.Tag.pointwise in getattr(packet, each).tags for each in overloads)
    return tagged or name in ("rdiv", "rpow", "floordiv", "mod", "isin")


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
        case "one_hot", (index, int(classes)) if classes > 0:
            yield index, Axis(index.new_empty(classes), 0)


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
        self._has_cut_fraction = False
        for number, array in enumerate(arrays):
            own = frozenset([number])
            self._follow(_Origin(array, own, True, own, -1 if array.ndim == 2 else None))

    def run(self, density: DensityOfData, values: Tensors) -> None:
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
            self._has_cut_fraction |= _cuts_fraction(name, args, kwargs)
            return func(*args, **kwargs)
        found = _indices(name, [*args, *kwargs.values()] if name == "one_hot" else args)
        indices = [(index, axis) for index, axis in found if axis.dim < axis.tensor.ndim]
        for index, axis in indices:
            self._note_lookup(index, axis)
        try:
            result = func(*args, **kwargs)
        except (RuntimeError, IndexError, TypeError):
            if (result := self._with_other_types(func, args, kwargs, known)) is None:
                raise
        if name == "broadcast_tensors":
            self._note_broadcast(args, result)
        elif isinstance(result, Tensor):
            operands = [o for o in known if not any(o.tensor is index for index, _ in indices)]
            self._note_result(name, args, operands, result)
        return result

    def _knows(self, value: Any) -> bool:
        return id(value) in self._origins

    def _follow(self, origin: _Origin) -> None:
        self._origins.setdefault(id(origin.tensor), origin)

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

    def _note_broadcast(self, tensors: Sequence[Tensor], results: Sequence[Tensor]) -> None:
        for before, after in zip(tensors, results, strict=True):
            if origin := self._origins.get(id(before)):
                self._follow(origin._replace(tensor=after, column_dim=None))
                for number in origin.by_element if self._has_cut_fraction else ():
                    self.uses[number].types.add(self._like.dtype)
        self._has_cut_fraction = False

    def _note_calculation(self, name: str, operands: list[_Origin], result: Tensor) -> None:
        is_arithmetic = name in _PRODUCTS or _is_elementwise(name)
        copies = [origin for origin in operands if origin.is_copy]
        compared = copies if name in _COMPARISONS and len(copies) == 2 else []
        for origin in operands:
            takes_floats = is_arithmetic or origin.tensor.is_floating_point()
            meets_floats = takes_floats and result.is_floating_point()
            for number in origin.arrays:
                uses = self.uses[number]
                if not origin.is_copy:
                    uses.in_formula |= meets_floats and number in origin.by_element
                    continue
                uses.beyond_lookups = True
                uses.in_arithmetic |= meets_floats
                uses.as_number |= is_arithmetic and not compared
                uses.compared_with.update(*(other.arrays for other in compared))
                # On the integers 0 and 1, ~ would give -1 and -2.
                if name == "invert" and _holds_0_and_1(origin.tensor):
                    uses.types.add(torch.bool)
                uses.is_added |= name == "add" and len(copies) == 2

    def _note_result(self, name: str, args: Any, operands: list[_Origin], result: Tensor) -> None:
        rearranges = name in _REARRANGEMENTS
        if not rearranges:
            self._note_calculation(name, operands, result)
        for origin in operands:
            if (axis := _weights(name, args, origin)) is not None:
                self.uses[min(origin.arrays)].weights.append(axis)
        if name == "getitem":  # a mask selects values, and gives none of its own
            operands = [origin for origin in operands if origin.tensor is args[0]]
        if result.requires_grad or not operands:
            return
        arrays = frozenset().union(*(origin.arrays for origin in operands))
        column_dim = _column_dim(name, operands[0], result) if len(arrays) == 1 else None
        if rearranges or any(origin.tensor.dtype == result.dtype for origin in operands):
            is_copy = rearranges and all(origin.is_copy for origin in operands)
            keeps_elements = (rearranges or _is_elementwise(name)) and result.dtype != torch.bool
            by_element = frozenset().union(*(o.by_element for o in operands if keeps_elements))
            self._follow(_Origin(result, arrays, is_copy, by_element, column_dim))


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
