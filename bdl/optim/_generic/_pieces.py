"""Cuts a bundle into pieces of bounded size, and gives each its memory and its noise."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdl._seeds import make_generator
from bdl.optim._bundle import Bundle

# Tensors share a generator until they hold this many elements. Stored chains depend on it.
DRAW_ELEMENTS = 2**22
# The last piece of a draw also takes the remainder, and so is under twice as long. The CPU makes
# normals 16 at a time: cut at multiples of that, a draw has the numbers that it has in one call.
PIECE_ELEMENTS = 2**22


class Segment(NamedTuple):
    """A run of one tensor's elements, in the order of its memory."""

    tensor: int  # its position in the bundle
    start: int
    size: int


class Buffer:
    """A value for each element of a piece, as one tensor for each segment.

    `flat` is the same memory as one vector, or None if it does not lie together.
    """

    def __init__(self, flat: Any, make_parts: Callable[[], list[Tensor]]) -> None:
        self.flat, self._make_parts = flat, make_parts

    @functools.cached_property
    def parts(self) -> list[Tensor]:
        # Made on demand, because the views cost the host more than an operation on `flat` does.
        return self._make_parts()


class Piece:
    """Segments of consecutive tensors of a bundle."""

    def __init__(
        self, bundle: Bundle, segments: list[Segment], normals: Callable[[int], Tensor]
    ) -> None:
        self.bundle, self.segments, self._normals = bundle, segments, normals
        self.size = sum(segment.size for segment in segments)
        self._tensors = slice(segments[0].tensor, segments[-1].tensor + 1)
        weights = bundle.weights[self._tensors]
        # Most tensors serve as they are. The others need flat views: the CPU's fused SGD has not
        # always read a permuted gradient in the order of its weight.
        self._viewed = [
            position
            for position, (weight, segment) in enumerate(zip(weights, segments, strict=True))
            if len(segments) == 1 or segment.size < weight.numel() or not weight.is_contiguous()
        ]

    def parts_of(self, tensors: list[Any]) -> list[Any]:
        """The segments of tensors that are laid out like the bundle's weights. None stays None."""
        parts = tensors[self._tensors]
        for position in self._viewed:
            if (tensor := parts[position]) is not None:
                _, start, size = self.segments[position]
                parts[position] = tensor.as_strided((size,), (1,), tensor.storage_offset() + start)
        return parts

    def of(self, tensors: list[Tensor]) -> Buffer:
        return self.holding(self.parts_of(tensors))

    def holding(self, parts: list[Tensor]) -> Buffer:
        return Buffer(parts[0] if len(parts) == 1 else None, lambda: parts)

    def empty(self) -> Buffer:
        return self._divided(self.bundle.weights[0].new_empty(self.size, dtype=self.bundle.dtype))

    def noise(self) -> Buffer:
        """Standard normals. Every piece of a draw must ask once and in turn, or none."""
        return self._divided(self._normals(self.size))

    def spread(self, values: Tensor) -> Buffer:
        """Each tensor's entry of `values` at all of its elements. It must not be written to."""
        pairs = zip(values[self._tensors].unbind(), self.segments, strict=True)
        runs = [value.expand(segment.size) for value, segment in pairs]
        # Given the runs themselves, `foreach` would launch a kernel for each. `cat` does not.
        return self.holding(runs) if len(runs) == 1 else self._divided(torch.cat(runs))

    def _divided(self, flat: Tensor) -> Buffer:
        return Buffer(flat, lambda: shaped_like(flat, self._shapes))

    @functools.cached_property
    def _shapes(self) -> list[Tensor]:
        return self.parts_of(self.bundle.weights)


def shaped_like(flat: Tensor, tensors: list[Tensor]) -> list[Tensor]:
    """Consecutive runs of `flat`, in the shapes of `tensors`."""
    if len(tensors) == 1 and tensors[0].shape == flat.shape:
        return [flat]
    return list(torch._utils._unflatten_dense_tensors(flat, tensors))


def normal_source(bundle: Bundle, tensors: range) -> Callable[[int], Tensor]:
    """A function that returns the next so many of these tensors' standard normals."""
    device = bundle.weights[0].device
    generator = make_generator(bundle.key, bundle.streams[tensors.start], device=device)
    return functools.partial(torch.randn, generator=generator, device=device, dtype=bundle.dtype)


class _Draw:
    """Hands out the noise of tensors that share a generator, which is made only if it is used."""

    def __init__(self, bundle: Bundle, tensors: range, size: int) -> None:
        self._bundle, self._tensors, self._size = bundle, tensors, size
        self._source: Callable[[int], Tensor] | None = None
        self._rest: Tensor | None = None

    def take(self, size: int) -> Tensor:
        self._source = self._source or normal_source(self._bundle, self._tensors)
        if not self._bundle.whole_draws:
            return self._source(size)
        whole = self._source(self._size) if self._rest is None else self._rest
        taken, self._rest = whole[:size], whole[size:]
        return taken


def _draws(streams: list[int], sizes: list[int]) -> Iterator[range]:
    start = elements = 0
    for index, size in enumerate(sizes):
        # Shards and replicated tensors never share a draw: ranks must differ on the former only.
        other_shard = streams[index] >> 32 != streams[start] >> 32
        if elements >= DRAW_ELEMENTS or other_shard:
            yield range(start, index)
            start, elements = index, 0
        elements += size
    yield range(start, len(sizes))


def pieces(bundle: Bundle) -> Iterator[Piece]:
    sizes = [weight.numel() for weight in bundle.weights]
    for tensors in _draws(bundle.streams, sizes):
        remaining = sum(sizes[index] for index in tensors)
        draw = _Draw(bundle, tensors, remaining)
        segments: list[Segment] = []
        room = 0
        for index in tensors:
            start = 0
            while start < sizes[index]:
                if not segments:
                    room = PIECE_ELEMENTS if remaining >= 2 * PIECE_ELEMENTS else remaining
                    remaining -= room
                size = min(sizes[index] - start, room)
                segments.append(Segment(index, start, size))
                start, room = start + size, room - size
                if room == 0:
                    yield Piece(bundle, segments, draw.take)
                    segments = []
