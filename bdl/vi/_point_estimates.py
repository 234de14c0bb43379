"""Learns a Pyro model's parameters by maximising the ELBO over them and a Gaussian together."""

from dataclasses import dataclass
from typing import Protocol, Self, runtime_checkable

import torch
from torch import Tensor

from bdl.target import Target
from bdl.vi._fixed_noise import fit_gaussian
from bdl.vi._gaussians import Diagonal
from bdl.vi._joint import Joint

MOST_PARAMS = 1000
_MOST_PASSES = 5


@runtime_checkable
class HasParams(Protocol):
    """A target with parameters that have no prior."""

    def free_params(self) -> Tensor:
        """All of them, as one unconstrained vector."""

    def holding(self, free: Tensor) -> Target:
        """The same target with its parameters at `free`."""

    def chosen_params(self) -> dict[str, Tensor]:
        """The values that `holding` gave them, by name."""


@dataclass(frozen=True)
class _WithPoint(Diagonal):
    """`gaussian` times a point mass at the end of `loc`, which moves in units of `scale`."""

    gaussian: Diagonal

    @property
    def point(self) -> Tensor:
        return self.loc[len(self.gaussian.loc) :]

    @property
    def noise_size(self) -> int:
        return self.gaussian.noise_size

    @property
    def num_params(self) -> int:
        return self.gaussian.num_params + len(self.scale)

    def moved(self, change: Tensor, axes: Tensor | None = None) -> Self:
        own, step = change.split([self.gaussian.num_params, len(self.scale)])
        gaussian = self.gaussian.moved(own)
        loc = torch.cat([gaussian.loc, self.point + self.scale * step])
        return type(self)(loc, self.scale, gaussian)

    def transform(self, noise: Tensor) -> Tensor:
        return torch.cat([self.gaussian.transform(noise), self.point.expand(len(noise), -1)], 1)

    def entropy(self) -> Tensor:
        return self.gaussian.entropy()

    def log_prob(self, z: Tensor) -> Tensor:
        """Only compares two fits, so the point counts as a Gaussian of its units."""
        own, point = z.split([len(self.gaussian.loc), len(self.scale)], 1)
        return self.gaussian.log_prob(own) - ((point - self.point) / self.scale).square().sum(1) / 2

    def log_prob_of_noise(self, noise: Tensor) -> Tensor:
        return self.gaussian.log_prob_of_noise(noise)


def _units(joint: Joint, loc: Tensor, point: Tensor) -> Tensor:
    """How far each parameter can move before the log density changes by about a half."""
    size = 1 + point.abs()
    shifts = torch.diag(size / 100)
    points = torch.cat([point - shifts, point + shifts])
    gradients = joint(torch.cat([loc.expand(len(points), -1), points], 1))[1][:, len(loc) :]
    below, above = (half.diagonal() for half in gradients.chunk(2))
    return ((below - above) / (size / 50)).abs().rsqrt().nan_to_num(1.0).minimum(size)


def learn_params(
    target: HasParams, gaussian: Diagonal, max_steps: int, progress: bool
) -> tuple[Target, bool]:
    """The target at its best parameters, and whether they converged. `gaussian` fits the start."""
    point = target.free_params()
    both = Target(
        lambda v: target.holding(v["params"]).flat().log_prob(v["latents"]),
        {"latents": gaussian.loc, "params": point},
    )
    joint = Joint(both.flat(), None, gradient=True)
    history: list[float] = []
    for _ in range(_MOST_PASSES):  # the units are only right near the end
        units = _units(joint, gaussian.loc, point)
        start = _WithPoint(torch.cat([gaussian.loc, point]), units, gaussian)
        end, converged = fit_gaussian(start, None, joint, max_steps, history, progress)
        assert isinstance(end, _WithPoint)
        gaussian, point = end.gaussian, end.point
        if converged and ((point - start.point).abs() < units).all():
            return target.holding(point), True
    return target.holding(point), False
