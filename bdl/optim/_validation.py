"""Refuses parameters and gradients that cannot be sampled, and explains a divergence."""

from collections.abc import Callable, Container

import torch
from torch import Tensor

from bdl._errors import DivergenceError
from bdl.optim import _options
from bdl.optim._options import Group

_DTYPES = (torch.float32, torch.float64, torch.bfloat16, torch.float16)


def _wrong_dtype(name: str, param: Tensor) -> ValueError:
    hint = ": store it with torch.view_as_real" if param.dtype.is_complex else ""
    return ValueError(
        f"{name} has dtype {param.dtype}, but samplers need real 16, 32 or 64-bit floats{hint}"
    )


def check_parameters(group: Group, name: Callable[[Tensor], str]) -> None:
    if len(set(group["params"])) < len(group["params"]):
        raise ValueError("a parameter is listed twice, and would get twice the noise")
    for param in group["params"]:
        is_sampled = param.requires_grad or param.dtype.is_complex
        if is_sampled and param.dtype not in _DTYPES:
            raise _wrong_dtype(name(param), param)
    _options.warn_if_rounded(group)


def check_gradients(
    groups: list[Group], moved_before: Container[Tensor], name: Callable[[Tensor], str]
) -> set[Tensor]:
    """Refuse what cannot be sampled. Return the parameters that have lost their gradient."""
    absent = set()
    for group in groups:
        for param in group["params"]:
            if (grad := param.grad) is None:
                if param.requires_grad and param in moved_before:
                    absent.add(param)
            elif grad.layout is not torch.strided:
                raise ValueError(
                    f"{name(param)} has a sparse gradient, but a sampler moves every weight at "
                    "every step: build the layer with sparse=False"
                )
            elif param.dtype not in _DTYPES:
                raise _wrong_dtype(name(param), param)
    return absent


def divergence(param: Tensor, groups: list[Group], name: str, when: str) -> DivergenceError:
    group = next(g for g in groups if any(p is param for p in g["params"]))
    inputs = "data and loss are finite"
    if group.get("metric") is not None:
        inputs += " and that the metric is positive"
    remedy = f"Use a smaller lr (it was {group['lr']:g})"
    if _options.is_auto(group):
        remedy = 'Standardise the data, give lr="auto" a longer burn_in or tune_steps'
    return DivergenceError(
        f"the chain diverged {when}: {name} is no longer finite. "
        f"{remedy}, and check that the {inputs}."
    )
