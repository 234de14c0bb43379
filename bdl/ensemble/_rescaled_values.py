"""A mixture of values or counts with the same centre, and a standard deviation times a factor."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, constraints

from bdl.ensemble._value_mixture import ValueMixture

LEAST_EXCESS = 2**-20


class StretchedMixture:
    """The distribution of centre + factor · (X - centre), where X follows the mixture."""

    is_discrete = False

    def __init__(self, mixture: ValueMixture, centre: Tensor, factor: Tensor) -> None:
        self._mixture, self._centre, self._factor = mixture, centre, factor
        self.shape, self.batch_shape = mixture.shape, mixture.batch_shape
        self.device = mixture.device

    def _stretched(self, values: Tensor) -> Tensor:
        return self._centre + self._factor * (values - self._centre)

    def _original(self, values: Tensor) -> Tensor:
        return self._centre + (values.to(self._centre.dtype) - self._centre) / self._factor

    def mean(self) -> Tensor:
        return self._stretched(self._mixture.mean())

    def std(self) -> Tensor:
        return self._factor * self._mixture.std()

    def log_prob(self, targets: Tensor) -> Tensor:
        outputs_together = self.shape[len(self.batch_shape) :].numel()
        log_prob = self._mixture.log_prob(self._original(targets))
        return log_prob - outputs_together * self._factor.log()

    def sample(self, picks: Tensor) -> Tensor:
        return self._stretched(self._mixture.sample(picks))

    def cdf(self, values: Tensor) -> Tensor:
        return self._mixture.cdf(self._original(values))

    def crps(self, targets: Tensor) -> Tensor:
        return self._factor * self._mixture.crps(self._original(targets))


class _NegativeBinomial(Distribution):
    """Counts with mean `rate` and variance rate · (1 + excess).

    Torch's has no cdf, and loses its precision where it is nearly a Poisson.
    """

    arg_constraints = {}  # noqa: RUF012
    support = constraints.nonnegative_integer

    def __init__(self, rate: Tensor, excess: Tensor, validate_args: bool = False) -> None:
        self.rate, self.excess = rate, excess
        super().__init__(rate.shape, validate_args=validate_args)

    @property
    def mean(self) -> Tensor:
        return self.rate

    @property
    def variance(self) -> Tensor:
        return self.rate * (1 + self.excess)

    def _precise(self, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value, the shape parameter and the excess, on the CPU, which has float64."""
        value, rate, excess = (t.cpu().double() for t in (value, self.rate, self.excess))
        return value, (rate / excess).clamp(min=torch.finfo(rate.dtype).tiny), excess

    def log_prob(self, value: Tensor) -> Tensor:
        count, shape, excess = self._precise(value)
        ways = (count + shape).lgamma() - shape.lgamma() - (count + 1).lgamma()
        return (ways + count * excess.log() - (count + shape) * excess.log1p()).to(self.rate)

    def cdf(self, value: Tensor) -> Tensor:
        from scipy.special import betainc  # slow to import, and every sampler imports this file

        count, shape, excess = (tensor.detach().numpy() for tensor in self._precise(value))
        found = betainc(shape, count.clip(0, 2**53) // 1 + 1, 1 / (1 + excess))
        return torch.as_tensor(found).to(self.rate)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        rates = Gamma(self.rate / self.excess, 1 / self.excess, validate_args=False)
        return torch.poisson(rates.sample(sample_shape))


def overdispersed(mixture: ValueMixture, factor: Tensor) -> ValueMixture:
    """Poisson samples become negative binomials, all equally overdispersed. It cannot narrow."""
    if (factor == 1).all():
        return mixture
    rates = mixture.means()
    mean = rates.mean(0).clamp(min=torch.finfo(rates.dtype).tiny)
    dispersion = 1 + rates.var(0, correction=0) / mean  # the pooled variance over the mean
    excess = ((factor.square() - 1) * dispersion).clamp(min=LEAST_EXCESS)
    return mixture.with_samples(_NegativeBinomial, rate=rates, excess=excess.expand_as(rates))
