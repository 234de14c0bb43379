"""Gaussian weights: their draws, their KL divergence, and the entries that stay fixed."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from bdl._tensors import widened


def is_transformed() -> bool:
    """Whether the compiler, `torch.func` or forward mode is at work. They need plain operations."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
    )


def variance_of(log_variance: Tensor) -> Tensor:
    # Small variances underflow in half precision.
    return (widened(log_variance) * math.log2(math.e)).exp2_()  # on some CPUs, 3x as fast as exp


class _Shifted(torch.autograd.Function):
    """Adds an offset that is proportional to the standard deviation.

    It saves nothing that a backward pass frees, since each reentrant checkpoint makes such a pass.
    """

    never_recomputes = True

    @staticmethod
    def forward(context: Any, mean: Tensor, log_variance: Tensor, offset: Tensor) -> Tensor:
        context.log_variance, context.offset = log_variance, offset
        return mean + offset

    @staticmethod
    def backward(context: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        incoming, offset = incoming.to_dense(), context.offset  # embeddings can be sparse
        if torch.is_grad_enabled():  # a factor of 1 that carries the second derivative
            offset = offset * ((context.log_variance - context.log_variance.detach()) / 2).exp()
        return incoming, (incoming * offset).mul_(0.5), None


class Gaussian(NamedTuple):
    """One parameter's posterior. `is_random` marks its random entries, unless all of them are."""

    mean: Tensor
    log_variance: Tensor
    is_random: Tensor | None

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
        offset = noise.mul_((self.log_variance.detach() / 2).exp_())
        return _Shifted.apply(self.mean, self.log_variance, offset)

    def kl(self, prior_variance: float) -> Tensor:
        mean, log_ratio = widened(self.mean), widened(self.log_variance) - math.log(prior_variance)
        terms = log_ratio.exp() + mean.square() / prior_variance - log_ratio - 1
        return (terms if self.is_random is None else terms.where(self.is_random, 0)).sum() / 2


class SummedKL(torch.autograd.Function):
    """KL(N(means, variances) ‖ N(0, prior_variance)), summed, in few passes over memory."""

    never_recomputes = True

    @staticmethod
    def forward(
        context: Any, prior_variance: float, variances: list[Tensor], *params: Tensor
    ) -> Tensor:
        means, log_variances = params[: len(variances)], params[len(variances) :]
        flat = [mean.reshape(-1).to(v.dtype) for mean, v in zip(means, variances, strict=True)]
        with torch.autocast(flat[0].device.type, enabled=False):
            spread = torch.stack([*(v.sum() for v in variances), *(m.dot(m) for m in flat)]).sum()
        logs = torch.stack([v.sum(dtype=spread.dtype) for v in log_variances]).sum()
        context.save_for_backward(*params, *variances)
        context.prior_variance = prior_variance
        constant = sum(map(len, flat)) * (math.log(prior_variance) - 1)
        return (spread / prior_variance - logs + constant) / 2

    @staticmethod
    def backward(context: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        saved, weight, half = context.saved_tensors, incoming / context.prior_variance, incoming / 2
        count = len(saved) // 3
        means, log_variances, variances = saved[:count], saved[count:-count], saved[-count:]
        if torch.is_grad_enabled():  # for a second derivative
            by_variance = [variance_of(v) * (weight / 2) - half for v in log_variances]
        elif incoming.is_cpu:  # one vectorised pass; elsewhere reading the number would wait
            by_variance = [torch.add(-half, v, alpha=weight.item() / 2) for v in variances]
        else:
            by_variance = [torch.addcmul(-half, v, weight, value=0.5) for v in variances]
        return None, None, *(mean * weight for mean in means), *by_variance


def _used_entries(layer: nn.Module, key: str, param: Tensor) -> Tensor | None:
    name, used = key.removesuffix("_orig"), None
    if name != key and (mask := layer._buffers.get(f"{name}_mask")) is not None:
        used = mask != 0
    is_table = name == "weight" and isinstance(layer, nn.Embedding | nn.EmbeddingBag)
    if is_table and isinstance(layer.padding_idx, int):
        rows = torch.arange(len(param), device=param.device)[:, None].ne(layer.padding_idx)
        used = rows if used is None else used & rows
    return used


def random_entries(model: nn.Module) -> dict[int, Tensor | None]:
    """By each parameter's `id`, a mask without pruned entries and padding rows, or None for all.

    A tied entry is fixed only if every layer that holds it keeps it fixed.
    """
    masks: dict[int, Tensor | None] = {}
    for layer in model.modules():
        for key, param in layer._parameters.items():
            if param is None:
                continue
            used = _used_entries(layer, key, param)
            if id(param) in masks:
                other = masks[id(param)]
                used = None if used is None or other is None else used | other
            masks[id(param)] = used
    return masks
