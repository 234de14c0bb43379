"""Entries of latent sites that are masked and that nothing uses, which are no parameters."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform

from bdl._tensors import Tensors
from bdl._vmap import trying
from bdl.target._pyro.program import Program, filling
from bdl.target._pyro.sites import Site, agree, differ, total, trailing
from bdl.target._pyro.supports import transform_of

_FAR = 1e6


def is_masked(site: Site) -> bool:
    if site.role != "latent" or site.is_discrete or site.mask is None:
        return False
    return site.mask is False or not site.mask.all()


def active_entries(
    program: Program, sites: list[Site], values: Tensors, others: Tensors
) -> Tensors:
    """For each of the masked `sites` that has idle entries, a mask of the rest over its batch.

    A masked entry on which the density still depends has a flat prior, and stays. `values` and
    `others` are two points with nothing special about them.
    """
    if not _has_fixed_masks(program, sites, values):
        sites = [site for site in sites if site.name.endswith("_unobserved")]  # from `obs_mask`
    if not sites:
        return {}
    tracked = {site.name: values[site.name].clone().requires_grad_() for site in sites}
    try:
        with torch.enable_grad():
            before = program.run(filling(values | tracked))
            anchor = sum(value.sum() for value in tracked.values()) * 0
            gradients = torch.autograd.grad(total(before) + anchor, [*tracked.values()])
    except RuntimeError:  # a model that computes with NumPy has no gradient
        return {}
    active, moved = {}, dict(values)
    for site, gradient in zip(sites, gradients, strict=True):
        batch, event_dims = site.base.batch_shape, len(site.base.event_shape)
        is_used = (gradient != 0).reshape(*batch, -1).any(-1)
        if site.mask is not False:
            wide = site.mask.expand(torch.broadcast_shapes(site.mask.shape, batch))
            is_used = is_used | (wide.sum_to_size(batch) > 0)
        if site.mask is False and not is_used.all():
            is_used = is_used | _matters_elsewhere(program, site, is_used, values, before)
        if not is_used.all():
            active[site.name] = is_used
            moved[site.name] = values[site.name].where(
                trailing(is_used, event_dims), others[site.name]
            )
    pairs = zip(before, program.run(filling(moved)), strict=True)
    return active if all(agree(first.term, second.term) for first, second in pairs) else {}


def _matters_elsewhere(
    program: Program, site: Site, is_used: Tensor, values: Tensors, sites: list[Site]
) -> bool:
    """Whether entries with a flat prior, which `values` leave unused, count at other points.

    A threshold may lie beyond all the data, and no row may have drawn a mixture's component.
    """
    transform, value = transform_of(site.name, site.base), values[site.name]
    stays = trailing(is_used, len(site.base.event_shape))
    far = [transform(torch.full_like(transform.inv(value), end)) for end in (-_FAR, _FAR)]
    for point in _at_each_category(values, sites):
        for other in far:
            with trying():  # the model may fail so far out
                moved = point | {site.name: value.where(stays, other)}
                pairs = zip(program.run(filling(point)), program.run(filling(moved)), strict=True)
                if any(differ(old, new) for old, new in pairs):
                    return True
    return False


def _at_each_category(values: Tensors, sites: list[Site]) -> Iterator[Tensors]:
    """`values`, and then all the discrete sites at their first value, their second, and so on."""
    yield values
    supports = {}
    for site in sites:
        if site.role == "latent" and site.is_discrete:
            with contextlib.suppress(NotImplementedError):
                supports[site.name] = site.base.enumerate_support()
    for turn in range(max(map(len, supports.values()), default=0)):
        yield values | {n: s[turn % len(s)].to(values[n]) for n, s in supports.items()}


def _has_fixed_masks(program: Program, sites: list[Site], values: Tensors) -> bool:
    """vmap refuses to leave a result unbatched if it depends on the latent sites."""
    names = {site.name for site in sites}

    def masks(point: Tensors) -> list[Tensor]:
        met = program.run(filling(point), finish=None)
        return [torch.as_tensor(site.mask) for site in met if site.name in names]

    with trying():
        torch.vmap(masks, out_dims=None)({name: value[None] for name, value in values.items()})
        return True
    return False


class Packing:
    """Maps between a site's unconstrained value, and the part [count, *event] that is active."""

    def __init__(self, active: Tensor, free: Tensor) -> None:
        self._active, self._shape = active, free.shape
        self._rest = free.reshape(active.numel(), *free.shape[active.ndim :])
        self._places = active.flatten().nonzero()[:, 0]
        sources = torch.arange(active.numel(), device=active.device) + len(self._places)
        sources[self._places] = torch.arange(len(self._places), device=active.device)
        self._sources = sources

    def pack(self, free: Tensor) -> Tensor:
        return free.reshape(self._rest.shape)[self._places]

    def unpack(self, part: Tensor) -> Tensor:
        return torch.cat([part, self._rest]).index_select(0, self._sources).reshape(self._shape)

    def push(self, transform: Transform, free: Tensor) -> tuple[Tensor, Tensor]:
        """As `push_forward`, with the Jacobian of only the active entries."""
        value = transform(free)
        return value, self.where_active(transform.log_abs_det_jacobian(free, value), 0).sum()

    def with_prior_draws(self, site: Site) -> Tensor:
        """The site's value, with its idle entries drawn from their prior if that is proper."""
        try:
            return self.where_active(site.value, site.base.sample())
        except NotImplementedError:
            return site.value

    def where_active(self, values: Tensor, others: Any) -> Tensor:
        return torch.where(trailing(self._active, values.ndim - self._active.ndim), values, others)
