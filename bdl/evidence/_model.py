"""A latent-variable model, evaluated on a few examples and draws at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from bdl import _checks
from bdl._devices import moved
from bdl._inference.batched import BatchedDensity
from bdl._inference.causes import HARMFUL_NOISE, coarseness, randomness
from bdl._progress import progress_bar
from bdl._tensors import as_float, as_tensor
from bdl._vmap import trying

LogJoint = Callable[[Tensor, Tensor], Tensor]
Guide = Distribution | Callable[[Tensor], Distribution]


def checked_examples(x: Any) -> Tensor:
    if (examples := as_tensor("x", x)).ndim == 0 or len(examples) == 0:
        raise ValueError(f"x must hold one example a row, got shape {list(examples.shape)}")
    return examples


def checked_latents(name: str, z: Any, x: Tensor) -> Tensor:
    """Latents on the CPU follow the examples to their device."""
    latents = as_float(as_tensor(name, z))
    return moved(latents, x.device) if latents.is_cpu else latents


@dataclass
class Block:
    """The model at some rows of the data."""

    log_joint: LogJoint
    x: Tensor
    rows: slice
    draws_at_once: int

    def _values(self, z: Tensor) -> Tensor:
        if (values := self.log_joint(z, self.x)).shape != z.shape[:2]:
            raise ValueError(
                f"log_joint must map z {list(z.shape)} to {list(z.shape[:2])}, got "
                f"{list(values.shape)}: sum over everything but the draws and the examples"
            )
        return values

    def values(self, z: Tensor) -> Tensor:
        return torch.cat([self._values(part) for part in z.split(self.draws_at_once)])

    def with_gradient(
        self, points: Tensor, to_latent: Callable[[Tensor], Tensor] = lambda z: z
    ) -> tuple[Tensor, Tensor]:
        if torch.is_inference_mode_enabled():
            raise ValueError("this needs gradients, which inference mode forbids: use no_grad()")
        values, gradients = [], []
        with torch.enable_grad():
            for part in points.detach().split(self.draws_at_once):
                found = self._values(to_latent(part.requires_grad_()))
                gradients += torch.autograd.grad(found.sum(), part)
                values.append(found.detach())
        return torch.cat(values), torch.cat(gradients)

    def noise(self, z: Tensor) -> str | None:
        """A sentence if the model is random, or badly rounded, at the first example's draws."""

        def log_prob(point: Tensor) -> Tensor:
            return self.log_joint(point[None, None], self.x[:1])[0, 0]

        found = None
        with trying():  # a model that breaks under the probe must not cost the estimate
            points = z[:2, 0]
            density = BatchedDensity(
                log_prob, points, gradient=False, fixed_shapes=False, vectorise=False
            )
            found = randomness(density, points[0]) or coarseness(
                density, points[0], points[-1] - points[0], HARMFUL_NOISE
            )
        return found and found.replace("log_prob", "log_joint")

    def distribution(self, name: str, guide: Guide) -> Distribution:
        """`guide` as a distribution over vectors, with batch shape [rows]."""
        found = guide(self.x) if callable(guide) else guide
        if isinstance(found, torch.distributions.Normal) and found.batch_shape:
            found = torch.distributions.Independent(found, 1, validate_args=False)
        shapes = [(), (len(self.x),)] if callable(guide) else [()]
        if not (
            isinstance(found, Distribution)
            and len(found.event_shape) == 1
            and found.batch_shape in shapes
        ):
            raise ValueError(
                f"{name} must be one distribution over latent vectors, or a function from n "
                f"examples to a batch of n such distributions; got {found!r}"
            )
        return found if found.batch_shape else found.expand((len(self.x),))


def blocks(
    log_joint: LogJoint, x: Tensor, draws: int, max_points: int, label: str, progress: bool
) -> Iterator[Block]:
    """Blocks of rows, each small enough to take about `draws` latents a row at once."""
    size = max(1, _checks.integer("max_points", max_points, 1) // draws)
    for first in progress_bar(range(0, len(x), size), label, progress):
        part = x[rows := slice(first, first + size)]
        yield Block(log_joint, part, rows, max_points // len(part))
