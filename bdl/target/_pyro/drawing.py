"""The flat view of a target whose draws hold more than its coordinates determine."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bdl._tensors import Tensors
from bdl._vmap import trying, uses_hidden_randomness, validation
from bdl.target._flat import FlatTarget
from bdl.target._pyro.idle import Packing
from bdl.target._target import Target


class DrawingFlat(FlatTarget):
    """`constrain` draws what was summed or left out, from the global generator."""

    def __init__(self, target: Target, packings: Mapping[str, Packing]) -> None:
        super().__init__(target)
        self._packings = packings

    def constrain(self, points: Tensor) -> Tensors:
        if points.ndim > 1 and points.shape[-1:] == self.init.shape:
            rows, at = points.flatten(0, -2), self._target._constrain
            with trying(), validation(False):
                if not uses_hidden_randomness(functools.partial(at, rows[0])):
                    with _SqueezeScalars():
                        values = torch.vmap(at, randomness="different", chunk_size=256)(rows)
                    return {n: value.unflatten(0, points.shape[:-1]) for n, value in values.items()}
        return super().constrain(points)

    def _determined(self, name: str, found: Tensor, given: Tensor) -> Tensor:
        if packing := self._packings.get(name):
            found = torch.vmap(packing.where_active)(found.to(given), given)
        return found.to(given)


class _SqueezeScalars(TorchFunctionMode):
    """Models call `squeeze(-1)` on a scalar state, which torch allows except under vmap."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.squeeze and not args[0].ndim:
            return args[0]
        return func(*args, **(kwargs or {}))
