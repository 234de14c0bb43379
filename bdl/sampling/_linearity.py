"""Finds out whether a model is a generalised linear one, whose posterior has a single mode."""

import torch
from torch import Tensor, distributions

from bdl import _vmap
from bdl._nested import own_copy
from bdl.sampling._problem import Problem

_MOST_WEIGHTS = 10**5  # larger models are not tried
_ROUNDINGS = 100


def _natural_parameters(distribution: distributions.Distribution) -> list[Tensor]:
    """Those in which the log-likelihood has one mode. Other families may have several."""
    match distribution:
        case distributions.Independent():
            return _natural_parameters(distribution.base_dist)
        case distributions.Normal():
            return [distribution.loc, distribution.scale.log()]
        case distributions.Bernoulli() | distributions.Binomial():
            return [distribution.logits]
        case distributions.Categorical():
            return [distribution.logits - distribution.logits.mean(-1, keepdim=True)]
        case distributions.Poisson():
            return [getattr(distribution, "log_rate", distribution.rate.log())]
    raise TypeError


@torch.no_grad()
def is_linear(problem: Problem, batch: object) -> bool:
    weights = list(problem.weights.values())
    if sum(weight.numel() for weight in weights) > _MOST_WEIGHTS:
        return False
    initial, moves = [w.clone() for w in weights], [torch.randn_like(w) for w in weights]

    def parameters_at(distance: float) -> Tensor:
        for weight, start, move in zip(weights, initial, moves, strict=True):
            weight.copy_(start + distance * move)
        parts = _natural_parameters(problem.likelihood(*problem.reader(own_copy(batch))))
        return torch.cat([part.reshape(-1) for part in parts])

    found = False
    try:
        with _vmap.trying(), _vmap.validation(False):
            low, middle, high = map(parameters_at, (-1.0, 0.0, 2.0))
            rounding = _ROUNDINGS * torch.finfo(low.dtype).eps * (low.norm() + high.norm())
            found = bool((2 * low + high - 3 * middle).norm() < rounding < torch.inf)
    finally:
        for weight, start in zip(weights, initial, strict=True):
            weight.copy_(start)
    return found


@torch.no_grad()
def start_at_zero_if_better(problem: Problem, batch: object) -> None:
    """With raw inputs, the usual initial weights of a linear model can overflow."""
    weights = list(problem.weights.values())
    initial = [weight.clone() for weight in weights]
    with _vmap.trying(), _vmap.validation(False):
        before = problem.log_probs(own_copy(batch)).sum().nan_to_num(-torch.inf)
        for weight in weights:
            weight.zero_()
        if problem.log_probs(own_copy(batch)).sum() > before:
            return
    for weight, start in zip(weights, initial, strict=True):
        weight.copy_(start)
