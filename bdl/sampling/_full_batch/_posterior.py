"""The density that the chains follow: the likelihood, and a Gaussian prior that may be learned."""

import torch
from torch import Tensor

from bdl._inference.microcanonical import State
from bdl.sampling._full_batch._groups import Groups
from bdl.sampling._full_batch._packing import LogLikelihood

# The Gamma prior of each group's precision. Its weight is that of one more value, of size 0.1.
_SHAPE, _RATE = 0.5, 0.005


class Posterior:
    """Given `groups`, each one's prior precision is sampled too, apart from those not `learned`.

    `precision` is [chain, d], so each chain has its own.
    """

    def __init__(
        self,
        log_likelihood: LogLikelihood,
        temperature: float,
        mean: Tensor,
        precision: Tensor,
        learned: Tensor,
        groups: Groups | None,
    ) -> None:
        self._log_likelihood, self._temperature = log_likelihood, temperature
        self.mean, self.precision = mean, precision
        self._learned, self._groups = learned, groups

    @property
    def learns_prior(self) -> bool:
        return self._groups is not None

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        return self._with_precision(position, self.precision)

    def of_first_chain(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The density at any number of points, under the first chain's prior."""
        parts = [
            self._with_precision(p, self.precision[0]) for p in points.split(len(self.precision))
        ]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

    def _with_precision(self, position: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._log_likelihood(position)
        if self._temperature != 1:
            value, gradient = value / self._temperature, gradient / self._temperature
        offset = position - self.mean
        pull = precision * offset
        return value.sub_(offset.mul_(pull).sum(1, dtype=value.dtype), alpha=0.5), gradient.sub_(
            pull
        )

    def likelihood_part(self, state: State) -> tuple[Tensor, Tensor]:
        """The state's log density and gradient without the prior's share."""
        offset = state.position - self.mean
        pull = self.precision * offset
        energy = (offset * pull).sum(1, dtype=state.log_prob.dtype) / 2
        return state.log_prob + energy, state.gradient + pull

    def _conditional(self, position: Tensor) -> torch.distributions.Gamma:
        assert self._groups is not None
        squares = self._groups.sums((position - self.mean).square())
        shape = _SHAPE + self._groups.sizes / 2
        return torch.distributions.Gamma(shape, _RATE + squares / 2, validate_args=False)

    def _set(self, by_group: Tensor) -> None:
        assert self._groups is not None
        self.precision = self._groups.spread(by_group).where(self._learned, self.precision)

    def fit_prior(self, position: Tensor) -> None:
        """Set the precisions to their means, given the weights."""
        self._set(self._conditional(position).mean)

    def resample_prior(self, state: State) -> State:
        """A Gibbs step for the precisions, and the same state under the new prior."""
        before = self.precision
        self._set(self._conditional(state.position).sample())
        offset = state.position - self.mean
        pull = (self.precision - before) * offset
        log_prob = state.log_prob - (offset * pull).sum(1, dtype=state.log_prob.dtype) / 2
        return state._replace(log_prob=log_prob, gradient=state.gradient - pull)
