"""Missing values: in observations, and in covariates under a mask."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bdl.target._pyro.sites import Site, both
from bdl.target._pyro.supports import point_inside

_NAMES = """add sub mul div truediv true_divide pow matmul mv mm linear einsum addcmul lerp xlogy
binary_cross_entropy_with_logits"""
_ARITHMETIC = {prefix + name for name in _NAMES.split() for prefix in ("", "r")}


def missing(site: Site) -> Tensor:
    """Which observations are NaN. A vector that lacks only some elements does not count."""
    gaps = site.value.isnan()
    event_dims = len(site.base.event_shape)
    return gaps.flatten(-event_dims).all(-1) if event_dims else gaps


def count_unmasked(site: Site) -> int:
    if site.role != "observed" or not site.value.numel() or not site.value.isnan().any():
        return 0
    return 0 if site.mask is False else int(both(site.mask, missing(site)).sum())


def leave_out(site: Site) -> None:
    site.mask = both(site.mask, ~missing(site))


def hides_nan(site: Site) -> bool:
    """Whether a parameter of the site's distribution is NaN in rows that its mask hides."""
    if not isinstance(site.mask, Tensor):
        return False
    value = point_inside(
        site.base, site.value if site.value.is_floating_point() else site.value * 1.0
    )
    return bool(site.base.log_prob(value).isnan().any())


class CleanGradients(TorchFunctionMode):
    """Keeps NaN in some rows out of the gradient of the others. No result changes.

    A mask gives such a row a gradient of zero, but zero times its NaN would be NaN again.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if getattr(func, "__name__", "").strip("_") not in _ARITHMETIC or _is_in_place(func):
            return result
        if not isinstance(result, Tensor) or not result.is_floating_point():
            return result
        clean = func(*map(_without_nan, args), **(kwargs or {}))
        return torch.where(result.isnan(), torch.nan, clean)


def _is_in_place(func: Any) -> bool:
    return func.__name__.endswith("_") and not func.__name__.endswith("__")


def _without_nan(value: Any) -> Any:
    is_float = isinstance(value, Tensor) and value.is_floating_point()
    return torch.where(value.isnan(), 1, value) if is_float else value
