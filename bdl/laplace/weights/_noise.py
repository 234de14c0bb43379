"""The data's log-likelihood, and for a Gaussian with no given noise, how it depends on that."""

import math
from typing import Any

import torch
from torch import Tensor

from bdl import _outputs
from bdl._batches import Reader
from bdl._devices import precise
from bdl._nested import own_copy
from bdl._rows import Rows
from bdl.laplace.weights._problem import Pass
from bdl.likelihoods import Gaussian, Likelihood

_BATCH_SIZE = 64


def has_unknown_noise(likelihood: Likelihood) -> bool:
    return type(likelihood) is Gaussian and likelihood.std is None


@torch.no_grad()
def first_guess(likelihood: Any, reader: Reader, rows: Rows) -> Gaussian:
    """A Gaussian whose levels are right but for one common factor, which the evidence chooses."""
    if likelihood.outputs == 1:
        return Gaussian(1.0)
    squares = []
    for batch in rows.batches(rows.batch_size or _BATCH_SIZE):
        output, targets = reader(own_copy(batch))
        if targets is None:
            return Gaussian(1.0)  # the fit says what is wrong
        likelihood.check(output, targets)
        residuals = precise(targets.reshape(-1) - likelihood(output, targets).mean.reshape(-1))
        squares.append(residuals.reshape(-1, likelihood.outputs).square().sum(0))
    if not ((totals := torch.stack(squares).sum(0)) > 0).all():
        raise ValueError(
            "an output fits its targets exactly or is NaN, so its noise cannot be estimated: "
            "check the inputs, or give the levels, as in Gaussian(std=[0.1, 0.2])"
        )
    return Gaussian((totals / totals.mean()).sqrt())


class Residuals:
    """Sums over the batches. `squares` and `count` are those of a Gaussian's scaled residuals."""

    def __init__(self, likelihood: Likelihood, *, scales_noise: bool) -> None:
        self._likelihood, self._scales_noise = likelihood, scales_noise
        self._log_probs, self._squares, self.count = list[Tensor](), list[Tensor](), 0

    @torch.no_grad()
    def add(self, found: Pass) -> None:
        distribution, targets = found.distribution, found.targets
        if self._scales_noise:  # the squares are kept apart from the rest of the density
            scaled = precise(targets - distribution.mean) / precise(distribution.stddev)
            self._squares.append(scaled.square().sum())
            self.count += scaled.numel()
            targets = distribution.mean
        log_prob = _outputs.log_prob(distribution, targets, self._likelihood.ignore_index)
        self._log_probs.append(precise(log_prob).sum())

    @property
    def squares(self) -> float:
        return float(sum(self._squares))

    def log_likelihood(self, noise_factor: float = 1.0) -> float:
        value = float(sum(self._log_probs)) - self.squares / noise_factor**2 / 2
        if not math.isfinite(value):
            raise ValueError(
                "the data's log-likelihood is not finite: check the inputs for NaN and infinity, "
                "and that every target is one that the likelihood allows"
            )
        return value - self.count * math.log(noise_factor)
