"""A sample's weights, held as what differs from a base that many samples share."""

import functools
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from bdl._tensors import Tensors

Record = tuple[Tensors, dict[str, Any]]  # what a file holds: tensors, and a description for JSON


def fingerprint(tensor: Tensor) -> str:
    data = tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8)
    digest = hashlib.sha256(f"{tensor.dtype}{list(tensor.shape)}".encode())
    digest.update(data.numpy().data)
    return digest.hexdigest()[:16]


def identical(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and first.equal(second.to(first.device))


def dtype_name(tensor: Tensor) -> str:
    return str(tensor.dtype).removeprefix("torch.")


@dataclass(frozen=True, eq=False)
class Base:
    """The first sample of a run, whole. Its tensors are on the CPU and never written to."""

    tensors: Tensors
    fingerprints: dict[str, str] = field(default_factory=dict)  # of the tensors that are left out
    objects: dict[str, str] = field(default_factory=dict)  # extra state, as text

    @functools.cached_property
    def names(self) -> list[str]:
        return sorted(self.tensors)

    def sharing_with(self, other: "Base | None", *, copy: bool) -> Self:
        """The same base, which holds `other`'s tensors wherever they equal its own."""
        known = {} if other is None else other.tensors
        tensors = {
            name: known[name]
            if name in known and identical(known[name], tensor)
            else (tensor.clone() if copy else tensor)
            for name, tensor in self.tensors.items()
        }
        return replace(self, tensors=tensors)

    def record(self) -> Record:
        return dict(self.tensors), {"fingerprints": self.fingerprints, "objects": self.objects}

    @classmethod
    def from_record(cls, tensors: Tensors, info: Mapping[str, Any]) -> Self:
        return cls(tensors, dict(info["fingerprints"]), dict(info["objects"]))


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The changed tensors lie end to end, so a small sample has no overhead for each of them."""

    base: Base
    changed: tuple[int, ...] = ()  # positions in base.names, in ascending order
    packed: Tensors = field(default_factory=dict)  # one vector for each dtype
    objects: dict[str, str] = field(default_factory=dict)  # those that differ from the base's

    def changed_tensors(self) -> Tensors:
        tensors, starts = {}, dict.fromkeys(self.packed, 0)
        for position in self.changed:
            like = self.base.tensors[name := self.base.names[position]]
            start = starts[dtype := dtype_name(like)]
            starts[dtype] = end = start + like.numel()
            tensors[name] = self.packed[dtype][start:end].view(like.shape)
        return tensors

    def tensors(self) -> Tensors:
        return self.base.tensors | self.changed_tensors()

    def record(self) -> Record:
        info: dict[str, Any] = {"changed": _as_ranges(self.changed)}
        return dict(self.packed), info | ({"objects": self.objects} if self.objects else {})

    @classmethod
    def from_record(cls, base: Base, packed: Tensors, info: Mapping[str, Any]) -> Self:
        """Raises `ValueError` if the parts do not belong together."""
        ranges = [range(*bounds) for bounds in info["changed"]]
        if any(not 0 <= run.start < run.stop <= len(base.names) for run in ranges):
            raise ValueError("it lists tensors that its base lacks")
        changed = tuple(position for run in ranges for position in run)
        needed: dict[str, int] = {}
        for like in (base.tensors[base.names[position]] for position in changed):
            needed[dtype_name(like)] = needed.get(dtype_name(like), 0) + like.numel()
        if needed != {dtype: vector.numel() for dtype, vector in packed.items()}:
            raise ValueError("it holds more or fewer values than it lists")
        return cls(base, changed, packed, dict(info.get("objects", {})))


def _as_ranges(positions: tuple[int, ...]) -> list[list[int]]:
    ranges: list[list[int]] = []
    for position in positions:
        if ranges and ranges[-1][1] == position:
            ranges[-1][1] += 1
        else:
            ranges.append([position, position + 1])
    return ranges
