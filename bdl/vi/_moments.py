"""The means and variances of the layers that draw their outputs, with one pass back for them all.

That pass applies the chain rule to the variances' gradients, and adds the KL's gradient on the way.
Left to autograd, the KL would fill two more tensors of each weight's size, and then add them.
"""

from typing import Any

import torch
from torch import Tensor

from bdl.vi import _passes
from bdl.vi._kl import Shortcut, factors, plain_gradients
from bdl.vi._weights import Gaussian, fit_kernels, parameters_of, variance_of

Moments = dict[int, tuple[Tensor, Tensor]]  # a mean and a variance, by the `id` of the parameter


class _Moments(torch.autograd.Function):
    """Gives a zero that stands for the Gaussians' KL, and then each one's mean and variance.

    Like a draw, it saves nothing that a backward pass frees.
    """

    never_recomputes = True

    @staticmethod
    def forward(context: Any, gaussians: list[Gaussian], *params: Tensor) -> tuple[Tensor, ...]:
        context.set_materialize_grads(False)
        context.gaussians = gaussians
        rows, moments = [], []
        for gaussian in gaussians:
            variance = torch.empty_like(gaussian.log_variance)
            rows.append((gaussian.log_variance, variance))
            moments += [gaussian.mean.detach(), variance]
        _passes.run("variance", rows, (torch.finfo(variance.dtype).tiny, 0))
        return variance.new_zeros(()), *moments

    @staticmethod
    def backward(context: Any, by_kl: Tensor | None, *incoming: Any) -> tuple[Any, ...]:
        gaussians, gradients = context.gaussians, list(incoming)
        if by_kl is not None:  # it also reaches the layers that this pass did not
            for i, param in enumerate(parameters_of(gaussians)):
                if gradients[i] is None:
                    gradients[i] = torch.zeros_like(param)
        reached = {2 * i: g for i, g in enumerate(gaussians) if gradients[2 * i + 1] is not None}
        rows = [(*g.row(), gradients[i], gradients[i + 1]) for i, g in reached.items()]
        is_fused = rows and not torch.is_grad_enabled() and _passes.fit(rows)
        if is_fused and by_kl is None:
            _passes.run("chain_rule", rows)
        elif is_fused and by_kl is not None and _passes.can_read(by_kl):
            _passes.run("chain_rule_and_kl", rows, factors(gaussians[0], by_kl))
        else:
            for i, gaussian in reached.items():
                gradients[i + 1] = gradients[i + 1] * variance_of(gaussian.log_variance)
                if by_kl is not None:
                    for j, of_kl in enumerate(plain_gradients(gaussian, by_kl), i):
                        gradients[j] = gradients[j] + of_kl
        return None, *gradients


def _has_hooks(param: Tensor) -> bool:
    """One node for all layers would call them, with no gradient, in layers that a pass misses."""
    return bool(param._backward_hooks or param._post_accumulate_grad_hooks)


def fused_moments(gaussians: list[Gaussian]) -> tuple[Moments, Shortcut | None]:
    """The moments of the Gaussians, or of none if the kernels do not fit, and the KL's shortcut.

    Their gradients are overwritten, so they may go only to operations that make new tensors for
    those, as a matrix product does.
    """
    if not (gaussians and fit_kernels(gaussians)):
        return {}, None
    params = parameters_of(gaussians)
    if not all(param.requires_grad and not _has_hooks(param) for param in params):
        return {}, None
    end, *values = _Moments.apply(gaussians, *params)
    moments = {id(g.mean): (values[2 * i], values[2 * i + 1]) for i, g in enumerate(gaussians)}
    return moments, Shortcut(end, gaussians) if end.requires_grad else None
