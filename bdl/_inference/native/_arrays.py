"""Arrays that are formulas for their elements, so that a chain of operations becomes one loop."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from bdl._inference.native._code import TYPES, Buffer, Code, Index, Place, Scalar, Unsupported

Shape = tuple[int, ...]
Indices = Sequence[Index]
T = TypeVar("T")


@dataclass(frozen=True)
class Array:
    """`at` writes the code for one element, in about `cost` operations.

    `place` is there if the elements lie in memory, and `known` if they are constants.
    """

    shape: Shape
    dtype: torch.dtype
    at: Callable[[Code, Indices], Scalar]
    cost: int = 0
    place: Callable[[Code, Indices], Place] | None = None
    known: Tensor | None = None

    def __post_init__(self) -> None:
        if self.dtype not in TYPES:
            raise Unsupported(str(self.dtype))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def place_of(self, code: Code, indices: Indices) -> Place:
        assert self.place is not None, "only an array in memory can be written to"
        return self.place(code, indices)

    def axis(self, dim: int) -> int:
        return dim % max(len(self.shape), 1)

    def viewed(self, shape: Sequence[int], source: Callable[[Code, Indices], Indices]) -> "Array":
        """The array whose element at `indices` is this one's at `source(code, indices)`."""
        at, place = self.at, self.place
        return Array(
            tuple(shape),
            self.dtype,
            lambda code, indices: at(code, source(code, indices)),
            self.cost,
            place and (lambda code, indices: place(code, source(code, indices))),
        )

    def expanded(self, shape: Sequence[int]) -> "Array":
        if self.shape == tuple(shape):
            return self
        if any(
            own not in (1, new) for own, new in zip(self.shape[::-1], shape[::-1], strict=False)
        ):
            raise Unsupported(f"broadcasting {self.shape} to {tuple(shape)}")

        def source(_: Code, indices: Indices) -> Indices:
            last = [Index()] * len(self.shape) + list(indices)
            pairs = zip(last[len(indices) :], self.shape, strict=True)
            return [index if size != 1 else Index() for index, size in pairs]

        return self.viewed(shape, source)

    def permuted(self, dims: Sequence[int]) -> "Array":
        dims = [self.axis(dim) for dim in dims]
        back = sorted(range(len(dims)), key=dims.__getitem__)
        return self.viewed([self.shape[d] for d in dims], lambda _, i: [i[d] for d in back])

    def transposed(self, first: int = -2, second: int = -1) -> "Array":
        dims = list(range(len(self.shape)))
        if len(dims) > 1:
            dims[first], dims[second] = dims[second], dims[first]
        return self.permuted(dims)

    def sliced(self, dim: int, start: int, count: int, step: int = 1) -> "Array":
        dim = self.axis(dim)
        shape = replaced(self.shape, dim, count)
        return self.viewed(shape, lambda _, i: replaced(i, dim, i[dim] * step + start))

    def with_unit_dims(self, shape: Sequence[int]) -> "Array":
        """The same elements, in a shape that differs only by dimensions of size 1."""
        if long_dims(shape) != long_dims(self.shape):
            raise Unsupported(f"reading {self.shape} as {tuple(shape)}")

        def source(_: Code, indices: Indices) -> Indices:
            long = (index for index, size in zip(indices, shape, strict=True) if size != 1)
            return [Index() if size == 1 else next(long) for size in self.shape]

        return self if self.shape == tuple(shape) else self.viewed(shape, source)

    def row(self, *numbers: "Array") -> "Array":
        """The part at these first indices, which are integers that the code computes."""
        return self.viewed(
            self.shape[len(numbers) :],
            lambda code, indices: [*(n.at(code, ()).as_index() for n in numbers), *indices],
        )


def replaced(items: Sequence[T], position: int, item: T) -> tuple[T, ...]:
    return (*items[:position], item, *items[position + 1 :])


def long_dims(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def longest_last(shape: Sequence[int]) -> list[int]:
    """The order of loops and of memory. Vector instructions need a long innermost loop."""
    return sorted(range(len(shape)), key=shape.__getitem__)


def in_memory(buffer: Buffer, shape: Sequence[int], order: Sequence[int] | None = None) -> Array:
    """An array that fills `buffer`, with its dimensions nested in `order`, or row by row."""
    strides, stride = [0] * len(shape), 1
    for dim in reversed(range(len(shape)) if order is None else order):
        strides[dim], stride = stride, stride * shape[dim]

    def place(code: Code, indices: Indices) -> Place:
        steps = (index * stride for index, stride in zip(indices, strides, strict=True))
        return code.element(buffer, sum(steps, start=Index()))

    return Array(tuple(shape), buffer.dtype, lambda code, i: place(code, i).get(), 0, place)


def filled(shape: Sequence[int], dtype: torch.dtype, value: float) -> Array:
    return Array(tuple(shape), dtype, lambda code, _: code.scalar(value, dtype))
