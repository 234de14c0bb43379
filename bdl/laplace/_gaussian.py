"""A multivariate normal whose covariance may be singular, as a smooth process's is."""

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from bdl._seeds import seeded
from bdl.laplace._solvers import psd_root


class Gaussian(Distribution):
    def __init__(self, mean: Tensor, covariance_matrix: Tensor) -> None:
        super().__init__(event_shape=mean.shape, validate_args=False)
        self._mean, self.covariance_matrix = mean, covariance_matrix

    def __repr__(self) -> str:
        return f"Gaussian(size={len(self._mean)})"

    @property
    def mean(self) -> Tensor:
        return self._mean

    @property
    def variance(self) -> Tensor:
        return self.covariance_matrix.diagonal().clamp(min=0)

    def log_prob(self, value: Tensor) -> Tensor:
        return MultivariateNormal(self._mean, self.covariance_matrix).log_prob(value)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] | int = (), *, seed: int | None = None) -> Tensor:
        shape = (sample_shape,) if isinstance(sample_shape, int) else sample_shape
        noise = contextlib.nullcontext() if seed is None else seeded(seed, self._mean.device)
        with noise:
            white = self._mean.new_empty(*shape, len(self._mean)).normal_()
        return self._mean + white @ psd_root(self.covariance_matrix).T
