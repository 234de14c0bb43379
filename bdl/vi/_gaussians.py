"""The Gaussian families. Each moves in coordinates in which its current self is standard."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch import distributions as dist


@dataclass(frozen=True)
class Diagonal:
    loc: Tensor
    scale: Tensor

    @property
    def noise_size(self) -> int:
        return len(self.loc)

    @property
    def num_params(self) -> int:
        return 2 * len(self.loc)

    def moved(self, change: Tensor, axes: Tensor | None = None) -> Self:
        """`axes`, a root of the posterior's covariance, lets the mean follow a narrow ridge."""
        shift, growth = change.split(len(self.loc))
        shift = self.scale * shift if axes is None else axes @ shift
        return type(self)(self.loc + shift, self.scale * growth.exp())

    def transform(self, noise: Tensor) -> Tensor:
        return self.loc + noise * self.scale

    def half_log_det(self) -> Tensor:
        return self.scale.log().sum()

    def squared_distance(self, z: Tensor) -> Tensor:
        return ((z - self.loc) / self.scale).square().sum(1)

    def entropy(self) -> Tensor:
        return self.half_log_det() + len(self.loc) / 2 * math.log(2 * math.pi * math.e)

    def log_prob(self, z: Tensor) -> Tensor:
        return (len(self.loc) - self.squared_distance(z)) / 2 - self.entropy()

    def log_prob_of_noise(self, noise: Tensor) -> Tensor:
        """The log density at `transform(noise)`. Undoing a badly conditioned scale would err."""
        return (len(self.loc) - noise.square().sum(1)) / 2 - self.entropy()

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        noise = self.loc.new_empty(count, self.noise_size).normal_()
        return self.transform(noise), self.log_prob_of_noise(noise)

    def distribution(self) -> dist.Distribution:
        return dist.Independent(dist.Normal(self.loc, self.scale, False), 1, False)


class FullRank(Diagonal):
    """`scale` is the Cholesky factor of the covariance."""

    @property
    def num_params(self) -> int:
        return len(self.loc) * (len(self.loc) + 1)

    def moved(self, change: Tensor, axes: Tensor | None = None) -> Self:
        table = change.reshape(-1, len(self.loc))
        factor = table[1:].tril(-1) + torch.diag(table[1:].diagonal().exp())
        return type(self)(self.loc + self.scale @ table[0], self.scale @ factor)

    def transform(self, noise: Tensor) -> Tensor:
        return self.loc + noise @ self.scale.T

    def half_log_det(self) -> Tensor:
        return self.scale.diagonal().log().sum()

    def squared_distance(self, z: Tensor) -> Tensor:
        white = torch.linalg.solve_triangular(self.scale, (z - self.loc).T, upper=False)
        return white.square().sum(0)

    def mean_field(self) -> Diagonal:
        """The best diagonal approximation to this Gaussian: each sd is the conditional one."""
        identity = torch.diag(torch.ones_like(self.loc))
        inverse = torch.linalg.solve_triangular(self.scale, identity, upper=False)
        return Diagonal(self.loc, 1 / inverse.norm(dim=0))

    def distribution(self) -> dist.Distribution:
        return dist.MultivariateNormal(self.loc, scale_tril=self.scale, validate_args=False)


@dataclass(frozen=True)
class LowRank(Diagonal):
    """The covariance is diag(scale²) + factor·factorᵀ."""

    factor: Tensor

    @property
    def noise_size(self) -> int:
        return sum(self.factor.shape)

    @property
    def num_params(self) -> int:
        return 2 * len(self.loc) + self.factor.numel()

    def moved(self, change: Tensor, axes: Tensor | None = None) -> Self:
        table = change.reshape(-1, len(self.loc))
        std = (self.scale.square() + self.factor.square().sum(1)).sqrt()
        # A scale that heads for zero, its variance passing to the factor, would ruin the algebra.
        scale = (self.scale * table[1].exp()).maximum((1e-3 * std).minimum(self.scale / 2))
        shifts = std * table if axes is None else table @ axes.T
        return type(self)(self.loc + shifts[0], scale, self.factor + shifts[2:].T)

    def transform(self, noise: Tensor) -> Tensor:
        own, shared = noise.split(list(self.factor.shape), 1)
        return self.loc + own * self.scale + shared @ self.factor.T

    def _orthogonalised(self) -> tuple[Tensor, Tensor]:
        """QR of [factor / scale; I], which gives Woodbury's identity without squaring anything."""
        identity = torch.diag(torch.ones_like(self.factor[0]))
        return torch.linalg.qr(torch.cat([self.factor / self.scale[:, None], identity]))

    def half_log_det(self) -> Tensor:
        return self.scale.log().sum() + self._orthogonalised()[1].diagonal().abs().log().sum()

    def squared_distance(self, z: Tensor) -> Tensor:
        white = torch.nn.functional.pad((z - self.loc) / self.scale, (0, self.factor.shape[1]))
        basis = self._orthogonalised()[0]
        return (white - white @ basis @ basis.T).square().sum(1)

    def log_prob_of_noise(self, noise: Tensor) -> Tensor:
        # The part of the noise that moves the point is what is left outside [-factor / scale; I].
        own, shared = noise.split(list(self.factor.shape), 1)
        unseen = torch.cat([own, -shared], 1) @ self._orthogonalised()[0]
        return super().log_prob_of_noise(noise) + unseen.square().sum(1) / 2

    def distribution(self) -> dist.Distribution:
        return dist.LowRankMultivariateNormal(self.loc, self.factor, self.scale.square(), False)
