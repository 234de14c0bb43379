"""Missing values: in observations, and in covariates under a mask."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bdl.target._pyro.sites import Site, both
from bdl.target._pyro.supports import point_inside
from bdl.target._watch import operation_name

_NAMES = """add sub mul div truediv true_divide pow matmul mv mm linear einsum addcmul lerp xlogy
binary_cross_entropy_with_logits"""
_ARITHMETIC = {prefix + name for name in _NAMES.split() for prefix in ("", "r")}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_DECISIONS = _COMPARISONS | {"long", "int", "bool", "to", "type", "bucketize"}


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
        name = operation_name(func)
        if name in _ARITHMETIC and func is getattr(Tensor, f"{name}_", None):  # as in `mean += ...`
            anew = (args[0].clone(), *args[1:])
            return args[0].copy_(self.__torch_function__(getattr(Tensor, name), (), anew, kwargs))
        result = func(*args, **(kwargs or {}))
        if name not in _ARITHMETIC:
            return result
        if not isinstance(result, Tensor) or not result.is_floating_point():
            return result
        clean = func(*map(_without_nan, args), **(kwargs or {}))
        return torch.where(result.isnan(), torch.nan, clean)


class OtherAnswers(TorchFunctionMode):
    """Changes what a comparison or a cast makes of NaN, to show whether the density uses that.

    `x > 0` and `x.long()` turn a missing value into an ordinary one.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), operation_name(func)
        if name not in _DECISIONS or not isinstance(result, Tensor) or result.is_floating_point():
            return result
        operands = [part for part in args[:2] if isinstance(part, Tensor)]
        if len(operands) == 2 and operands[0] is operands[1]:  # `x != x` asks for the gaps
            return result
        other = ~result if result.dtype is torch.bool else 1
        for operand in operands if name in _COMPARISONS else operands[:1]:
            result = torch.where(operand.isnan().to(result.device), other, result)
        return result


def _without_nan(value: Any) -> Any:
    is_float = isinstance(value, Tensor) and value.is_floating_point()
    return torch.where(value.isnan(), 1, value) if is_float else value
