"""Replacing a function of Pyro's for the length of a run."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor


@contextlib.contextmanager
def patched(owner: Any, name: str, value: Any) -> Iterator[None]:
    original = vars(owner)[name]
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


def log_matmul_exp(left: Tensor, right: Tensor) -> Tensor:
    """The step of `DiscreteHMM`, in operations that vmap can batch, as Pyro's own are not."""
    limits = torch.finfo(left.dtype)
    left_top = left.detach().amax(-1, keepdim=True).clamp(min=limits.min)
    right_top = right.detach().amax(-2, keepdim=True).clamp(min=limits.min)
    product = (left - left_top).exp() @ (right - right_top).exp()
    logs = torch.where(product == 0, -torch.inf, product.clamp(min=limits.tiny).log())
    return logs + left_top + right_top
