"""Telling a square table that a program declares from one that it makes by accident."""

import torch

from bdl.target._pyro.sites import Site


def declare_square(sites: list[Site]) -> bool:
    """Whether two plates span a table [n, n], and no n observations are counted n times each."""
    return any(map(_is_in_square_plates, sites)) and not any(map(_repeats_observations, sites))


def _is_in_square_plates(site: Site) -> bool:
    sizes = {frame.dim: frame.size for frame in site.frames}
    return sizes.get(-2, 0) == sizes.get(-1, 0) > 1


def _repeats_observations(site: Site) -> bool:
    if site.role != "observed" or site.base.event_shape:
        return False
    given = site.value.shape
    count = max(given, default=1)
    is_vector = count > 1 and given in ((count,), (count, 1))
    return is_vector and torch.broadcast_shapes(given, site.base.batch_shape)[-2:] == (count, count)
