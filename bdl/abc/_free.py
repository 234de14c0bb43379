"""The prior in an unconstrained space, where Gaussian moves make sense."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, identity_transform

from bdl._devices import precise
from bdl._matrices import matrix_bijection
from bdl._tensors import widened
from bdl._vmap import validation


class FreePrior:
    """Points are [batch, d]. A support with no known bijection is left to the density to mark."""

    def __init__(self, prior: Distribution) -> None:
        self._prior = prior
        self._transform: Transform = identity_transform
        self._support: Any = None
        try:
            self._support = prior.support
            if self._support is not None and self._support.is_discrete:
                raise ValueError("this method needs a continuous prior: use bdl.abc.rejection")
            self._transform = biject_to(self._support)
        except NotImplementedError:
            self._transform = matrix_bijection(self._support) or identity_transform
        self._shape = self._transform.inverse_shape(prior.batch_shape + prior.event_shape)

    def free(self, theta: Tensor) -> Tensor:
        return widened(self._transform.inv(theta)).reshape(len(theta), -1).nan_to_num()

    def theta(self, points: Tensor) -> Tensor:
        return self._transform(points.reshape(len(points), *self._shape))

    def log_prob(self, points: Tensor) -> Tensor:
        def summed(terms: Tensor) -> Tensor:
            return terms.reshape(len(points), -1).sum(1)

        shaped = points.reshape(len(points), *self._shape)
        theta = self._transform(shaped)
        with validation(False):
            total = summed(self._prior.log_prob(theta))
        total = total + summed(self._transform.log_abs_det_jacobian(shaped, theta))
        if self._support is not None:
            total = total.where(summed(~self._support.check(theta)) == 0, -math.inf)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)


def covariance_root(points: Tensor, weights: Tensor | None = None) -> Tensor:
    wide = precise(points)
    covariance = torch.cov(wide.T, correction=0, aweights=weights).reshape(points.shape[1], -1)
    floor = 1e-8 * covariance.diagonal() + (1e-6 * wide.abs().amax(0)).square() + 1e-60
    return torch.linalg.cholesky(covariance + torch.diag(floor)).to(points)
