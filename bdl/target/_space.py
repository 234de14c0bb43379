"""Maps between named values and one flat vector."""

import functools
import itertools
from collections.abc import Mapping

import torch
from torch import Tensor

from bdl._tensors import Tensors, element_names


class Layout:
    """Where each variable's unconstrained coordinates lie in the flat vector."""

    def __init__(self, free: Mapping[str, Tensor]) -> None:
        self._parts = {name: (value.shape, value.dtype) for name, value in free.items()}
        self.sizes = [value.numel() for value in free.values()]
        self._dtype = functools.reduce(torch.promote_types, (v.dtype for v in free.values()))
        self._dtype = torch.promote_types(self._dtype, torch.float32)

    def pack(self, free: Mapping[str, Tensor]) -> Tensor:
        return torch.cat([free[name].reshape(-1).to(self._dtype) for name in self._parts])

    def unpack(self, flat: Tensor) -> Tensors:
        pieces = flat.split(self.sizes) if len(self.sizes) > 1 else (flat,)
        return {
            name: piece.reshape(shape).to(dtype)
            for (name, (shape, dtype)), piece in zip(self._parts.items(), pieces, strict=True)
        }

    def slices(self) -> dict[str, slice]:
        ends = itertools.accumulate(self.sizes)
        spans = zip(self._parts, self.sizes, ends, strict=True)
        return {name: slice(end - size, end) for name, size, end in spans}

    def names(self) -> list[str]:
        return [e for name, (shape, _) in self._parts.items() for e in element_names(name, shape)]
