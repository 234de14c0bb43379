"""Square roots of a likelihood's curvature, in a form that can be backpropagated.

If the vectors s satisfy Σ s sᵀ = Λ, the curvature in one example's output, then the gradients Jᵀs
satisfy Σ (Jᵀs)(Jᵀs)ᵀ = JᵀΛJ. So no Λ and no Jacobian J is ever formed.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution, Independent, Normal, Poisson

from bdl import _outputs


class Probe(NamedTuple):
    """What one backward pass starts from. Every tensor has the examples first."""

    outputs: list[Tensor]
    cotangents: list[Tensor]

    def of_examples(self, start: int, stop: int) -> "Probe":
        kept = [torch.zeros_like(cotangent) for cotangent in self.cotangents]
        for part, cotangent in zip(kept, self.cotangents, strict=True):
            part[start:stop] = cotangent[start:stop]
        return Probe(self.outputs, kept)

    def gradients(self, inputs: list[Tensor]) -> tuple[Tensor | None, ...]:
        if not (self.outputs and inputs):
            return (None,) * len(inputs)
        return torch.autograd.grad(
            self.outputs, inputs, self.cotangents, retain_graph=True, allow_unused=True
        )


def _with_roots(distribution: Distribution) -> list[tuple[Tensor, Tensor]] | None:
    """Parameters in which the Fisher information is diagonal, each with that diagonal's root."""
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    if isinstance(distribution, Poisson):
        log_rate = getattr(distribution, "log_rate", None)
        log_rate = distribution.rate.log() if log_rate is None else log_rate
        return [(log_rate, (log_rate / 2).exp())]
    if _is_plain(distribution, Categorical):
        assert isinstance(distribution, Categorical)
        return [(distribution.logits, (distribution.logits / 2).exp())]  # they are normalised
    if _is_plain(distribution, Bernoulli):
        assert isinstance(distribution, Bernoulli)
        return [(distribution.logits, 0.5 / (distribution.logits / 2).cosh())]
    if _is_plain(distribution, Normal):
        assert isinstance(distribution, Normal)
        precision = 1 / distribution.scale
        return [(distribution.loc, precision), (distribution.scale, math.sqrt(2) * precision)]
    return None


def _is_plain(distribution: Distribution, kind: type[Distribution]) -> bool:
    return type(distribution).log_prob is kind.log_prob


def _signs(shape: tuple[int, ...], like: Tensor) -> Tensor:
    return like.new_empty(shape).bernoulli_().mul_(2).sub_(1)


class Fisher:
    """The curvature of one batch's likelihood. `rank` probes give it exactly."""

    def __init__(self, distribution: Distribution, targets: Tensor, ignore_index: int | None):
        self._distribution = distribution
        self.examples = distribution.batch_shape[:1].numel()
        self.rank: float = math.inf
        self._outputs, self._roots = list[Tensor](), list[Tensor]()
        if (pairs := _with_roots(distribution)) is None:
            return
        for parameter, root in pairs:
            if isinstance(distribution, Categorical):
                ignored = _outputs.IGNORED_LABEL if ignore_index is None else ignore_index
                counts = _outputs.fitted(targets, distribution.batch_shape) != ignored
                root = root * counts[..., None]
            if parameter.requires_grad:
                self._outputs.append(parameter.reshape(self.examples, -1))
                self._roots.append(root.detach().reshape(self.examples, -1))
        self.rank = sum(root.shape[1] for root in self._roots)

    def probes(self, most: float) -> Iterator[Probe]:
        """All `rank` probes, or else `most` random ones, which are right on average.

        Each example has its own random signs, so that the square of a sum over examples is on
        average the sum of their squares.
        """
        if self.rank <= most:
            return self._exact()
        return (self.random(1 / math.sqrt(most)) for _ in range(int(most)))

    def _exact(self) -> Iterator[Probe]:
        for output, root in zip(self._outputs, self._roots, strict=True):
            signed = root * _signs(root.shape, root)
            for column in range(root.shape[1]):
                cotangent = torch.zeros_like(root)
                cotangent[:, column] = signed[:, column]
                yield Probe([output], [cotangent])

    def random(self, weight: float = 1.0) -> Probe:
        if self.rank < math.inf:
            return Probe(self._outputs, [_signs(r.shape, r).mul_(r) * weight for r in self._roots])
        # The Fisher information is the variance of the score at targets that the model draws.
        try:
            drawn = self._distribution.sample()
        except NotImplementedError:
            raise ValueError(
                f"the curvature of a {type(self._distribution).__name__} is found from its draws: "
                "give it a sample method"
            ) from None
        log_prob = self._distribution.log_prob(drawn).reshape(self.examples, -1)
        if not log_prob.requires_grad:
            return Probe([], [])
        return Probe([log_prob], [torch.full_like(log_prob, weight)])
