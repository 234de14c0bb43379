"""Where the values of a site can lie."""

import math
from typing import Any

import torch
from pyro import distributions as dist
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Transform,
    TransformedDistribution,
    VonMises,
    constraints,
)

from bdl._densities import bijection, elementwise

_ANGLES = VonMises, dist.SineBivariateVonMises, dist.SineSkewed


class OnSphereError(ValueError):
    """No bijection leads to a sphere."""


def support_of(name: str, fn: dist.TorchDistribution) -> Any:
    """A constraint or a transform. Some distributions declare the whole line and mean less."""
    support = fn.support
    if elementwise(support) is not constraints.real:
        return support
    if isinstance(fn, _ANGLES):
        return constraints.interval(-math.pi, math.pi)
    if isinstance(fn, TransformedDistribution) and all(step.bijective for step in fn.transforms):
        inner = support_of(name, fn.base_dist)
        is_declared = type(fn).support is not TransformedDistribution.support
        if not is_declared and elementwise(inner) is not constraints.real:
            return ComposeTransform([bijection(name, inner), *fn.transforms])
    return support


def transform_of(name: str, fn: dist.TorchDistribution) -> Transform:
    return bijection(name, support_of(name, fn))


def typical_value(name: str, fn: dist.TorchDistribution, device: torch.device) -> Tensor:
    if fn.support.is_discrete:
        return fn.sample()
    if fn.support is dist.constraints.sphere:
        raise OnSphereError(f"{name!r} lies on a sphere: give it a ProjectedNormal prior")
    transform = transform_of(name, fn)
    try:
        free = transform.inv(fn.sample((31,))).nan_to_num(0, 0, 0).median(0).values
    except NotImplementedError:  # an improper prior
        free = torch.zeros(transform.inverse_shape(fn.batch_shape + fn.event_shape), device=device)
    return transform(free).detach()


def generic_value(name: str, fn: dist.TorchDistribution, device: torch.device) -> Tensor:
    """Random, and away from any bound, where vague priors often have their medians."""
    value = typical_value(name, fn, device)
    if fn.support.is_discrete:
        return value
    transform = transform_of(name, fn)
    free = transform.inv(value)
    if elementwise(fn.support) is not constraints.real:
        free = free.clamp(-2, 2)
    return transform(free + 0.3 * torch.randn_like(free)).detach()


def point_inside(fn: dist.TorchDistribution, like: Tensor) -> Tensor:
    """Some value that `fn` can take, in the type of `like`."""
    try:
        if fn.support.is_discrete:
            point = like.new_zeros(fn.event_shape)
            if fn.support is constraints.one_hot:
                point[..., 0] = 1
            return point + getattr(elementwise(fn.support), "lower_bound", 0)
        transform = transform_of("", fn)
        return transform(like.new_zeros(transform.inverse_shape(fn.event_shape))).detach()
    except (NotImplementedError, ValueError):  # it declares no support, or one with no bijection
        return like.nan_to_num()
