"""The evidence of the approximation, and the prior and the noise that make it largest.

With eigenvalues λ of the curvature and a prior sd s, the data determine γ = Σ s²λ / (1 + s²λ) of
the weights θ. The evidence is largest where s² = |θ|² / γ, and where the noise variance is the sum
of the n squared residuals over n - γ (MacKay 1992).
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from scipy import optimize
from torch import Tensor

from bdl._devices import precise

_WIDEST_LOG = 150.0  # of the variances that are searched
_CHUNK = 2**20


def total(tensors: Iterable[Tensor], function: Callable[[Tensor], Tensor]) -> float:
    """Σ function(x) over all their values, precisely, and with no large temporary tensor."""
    chunks = (chunk for tensor in tensors for chunk in tensor.detach().flatten().split(_CHUNK))
    return float(sum(function(precise(chunk)).sum() for chunk in chunks))


@dataclass(frozen=True)
class Evidence:
    eigenvalues: list[Tensor]
    squared_weights: float

    def determined(self, variance: float) -> float:
        return total(self.eigenvalues, lambda values: 1 / (1 + 1 / (variance * values)))

    def log_penalty(self, prior_std: float) -> float:
        """What the evidence loses against the log-likelihood at the weights."""
        variance = prior_std**2
        log_det = total(self.eigenvalues, lambda values: (variance * values).log1p())
        return (self.squared_weights / variance + log_det) / 2

    def best_prior_std(self) -> float:
        self._check_can_choose()
        return math.sqrt(_root(lambda v: v * self.determined(v) - self.squared_weights))

    def best_noise(self, squares: float, count: int, prior_std: float | None) -> float:
        """The factor on a Gaussian's noise, under which the residuals' squares sum to `squares`.

        With no `prior_std`, it is the best factor under the best prior for it.
        """
        if not squares > 0:
            raise ValueError(
                "the model fits the targets exactly, so the noise cannot be estimated: give it, "
                "as in Gaussian(std=0.1)"
            )
        if prior_std is not None:
            known = prior_std**2
            return math.sqrt(_root(lambda v: v * (count - self.determined(known / v)) - squares))
        self._check_can_choose()

        def excess(ratio: float) -> float:  # of the prior's variance to the noise's
            determined = self.determined(ratio)
            return ratio * determined * squares - self.squared_weights * (count - determined)

        ratio = _root(excess)
        return math.sqrt(self.squared_weights / self.determined(ratio) / ratio)

    def _check_can_choose(self) -> None:
        if not self.squared_weights > 0:
            raise ValueError(
                "the chosen weights are all zero, so the evidence cannot choose a prior: train "
                "the model first, or give prior_std"
            )


def _root(function: Callable[[float], float]) -> float:
    """The positive number at which `function` goes from negative to positive."""
    try:
        return math.exp(optimize.brentq(lambda x: function(math.exp(x)), *_bracket(function)))
    except ValueError:
        raise ValueError(
            "the evidence has no maximum, since the data say next to nothing about these weights: "
            "choose other layers, or give prior_std and the noise"
        ) from None


def _bracket(function: Callable[[float], float]) -> tuple[float, float]:
    step = -4.0 if function(1.0) > 0 else 4.0
    end = step
    while abs(end) < _WIDEST_LOG and (function(math.exp(end)) > 0) == (step < 0):
        end += step
    return end - step, end
