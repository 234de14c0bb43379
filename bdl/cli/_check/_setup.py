"""What every check runs on: a device, the samplers' options, and weights of awkward sizes."""

import os
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from bdl import optim
from bdl._seeds import derive_seed, make_generator


@dataclass(frozen=True)
class Setup:
    device: torch.device
    fused: bool | str
    seed: int
    size: int = 200_000  # about as many weights are in each check
    backends: set[str] = field(default_factory=set)  # those that have moved any of them

    @property
    def is_interpreted(self) -> bool:
        """Whether the steps run in Triton's interpreter, which is far too slow for statistics."""
        is_on = os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on", "yes", "y")
        return is_on and self.device.type == "cpu" and self.fused == "triton"

    def sampler(self, kind: str, params: list[Tensor], label: str, **options: Any) -> optim.Sampler:
        """A sampler whose noise is independent of that of any other `label`."""
        seed = derive_seed(self.seed, label)
        return getattr(optim, kind)(params, seed=seed, fused=self.fused, **options)

    def step(self, sampler: optim.Sampler) -> None:
        sampler.step()
        self.backends.update(sampler.backends().values())

    def uniform(self, label: str, many: bool = False) -> list[Tensor]:
        """Numbers between 0 and 1 on the CPU, in shapes that fill no whole number of blocks.

        There are three tensors, and with `many` also a small one for every thousand weights.
        """
        generator = make_generator(self.seed, label, "uniform")
        rows, length = self.size // 10 | 1, self.size * 3 // 10 | 1
        shapes: list[tuple[int, ...]] = [(rows, 7), (length,), (5, 7)]
        if many:
            shapes += [(count,) for count in range(1, self.size // 1000 + 2)]
        return [torch.rand(shape, generator=generator) for shape in shapes]

    def weights(self, values: list[Tensor], dtype: torch.dtype) -> list[Tensor]:
        """`uniform`'s tensors on the device, among them an unaligned view and a transpose."""
        weights = [value.to(self.device, dtype, copy=True) for value in values]
        vector, matrix = weights[1:3]
        weights[1] = vector.new_empty(len(vector) + 1)[1:].copy_(vector)
        weights[2] = matrix.t().contiguous().t()
        return [weight.detach().requires_grad_() for weight in weights]


def flat(tensors: list[Tensor]) -> Tensor:
    """One vector in float64, and on the CPU, since an Apple GPU has no float64."""
    return torch.cat([tensor.detach().cpu().double().flatten() for tensor in tensors])
