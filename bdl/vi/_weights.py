"""Gaussian weights: their draws, and the entries that stay fixed."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from bdl._tensors import widened
from bdl.vi import _passes
from bdl.vi._passes import is_transformed

_FEW = 2048  # entries, for which a second operation costs more than it can save


def variance_of(log_variance: Tensor) -> Tensor:
    log_variance = widened(log_variance)  # small variances underflow in half precision
    if log_variance.is_cpu and log_variance.numel() > _FEW:
        return (log_variance * math.log2(math.e)).exp2_()  # on some CPUs, 3x as fast as exp
    return log_variance.exp()


class Gaussian(NamedTuple):
    """One parameter's posterior, and its prior.

    `is_random` marks its random entries, unless all of them are. `centre` is the prior's mean,
    unless that is zero. `may_fuse` says that the model is large enough for kernels.
    """

    mean: Tensor
    log_variance: Tensor
    is_random: Tensor | None
    centre: Tensor | None
    prior_std: float
    may_fuse: bool

    def _noise(self, generator: torch.Generator | None) -> Tensor:
        if generator is None:
            noise = torch.randn_like(self.mean)
        else:
            noise = torch.empty_like(self.mean).normal_(generator=generator)
        return noise if self.is_random is None else noise * self.is_random

    def draw(self, generator: torch.Generator | None = None) -> Tensor:
        noise = self._noise(generator)
        if not torch.is_grad_enabled() or is_transformed():
            return self.mean.addcmul((self.log_variance / 2).exp(), noise)
        return _Draw.apply(self.mean, self.log_variance, noise, self.may_fuse)

    def row(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """What the kernels read."""
        return self.mean, self.log_variance, self.centre

    def offset(self) -> Tensor:
        """The mean, measured from the prior's."""
        return self.mean if self.centre is None else widened(self.mean) - self.centre


def parameters_of(gaussians: list[Gaussian]) -> list[Tensor]:
    return [param for gaussian in gaussians for param in (gaussian.mean, gaussian.log_variance)]


def fit_kernels(gaussians: list[Gaussian]) -> bool:
    """Whether one kernel can serve all of them."""
    is_whole = all(g.may_fuse and g.is_random is None for g in gaussians)
    return is_whole and _passes.fit([gaussian.row() for gaussian in gaussians])


class _Draw(torch.autograd.Function):
    """Adds `noise` times the standard deviation to the mean. It overwrites the noise.

    It saves nothing that a backward pass frees, since each reentrant checkpoint makes such a pass.
    """

    never_recomputes = True

    @staticmethod
    def forward(
        context: Any, mean: Tensor, log_variance: Tensor, noise: Tensor, may_fuse: bool
    ) -> Tensor:
        if may_fuse and _passes.fit([(mean, log_variance, noise)]):
            drawn = torch.empty_like(mean)
            _passes.run("weight", [(mean, log_variance, noise, drawn)])
        else:
            drawn = mean + noise.mul_((log_variance / 2).exp_())
            noise.mul_(0.5)
        context.log_variance, context.slope = log_variance, noise
        return drawn

    @staticmethod
    def backward(context: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        incoming, slope = incoming.to_dense(), context.slope  # embeddings can be sparse
        if torch.is_grad_enabled():  # a factor of 1 that carries the second derivative
            slope = slope * ((context.log_variance - context.log_variance.detach()) / 2).exp()
        return incoming, incoming * slope, None, None


def _used_entries(layer: nn.Module, key: str, param: Tensor) -> Tensor | None:
    name, used = key.removesuffix("_orig"), None
    if name != key and (mask := layer._buffers.get(f"{name}_mask")) is not None:
        used = mask != 0
    is_table = name == "weight" and isinstance(layer, (nn.Embedding, nn.EmbeddingBag))
    if is_table and isinstance(layer.padding_idx, int):
        rows = torch.arange(len(param), device=param.device)[:, None].ne(layer.padding_idx)
        used = rows if used is None else used & rows
    return used


def random_entries(modules: Iterable[nn.Module]) -> dict[int, Tensor | None]:
    """By each parameter's `id`, a mask without pruned entries and padding rows, or None for all.

    A tied entry is fixed only if every layer that holds it keeps it fixed.
    """
    masks: dict[int, Tensor | None] = {}
    for layer in modules:
        for key, param in layer._parameters.items():
            if param is None:
                continue
            used = _used_entries(layer, key, param)
            if id(param) in masks:
                other = masks[id(param)]
                used = None if used is None or other is None else used | other
            masks[id(param)] = used
    return masks
