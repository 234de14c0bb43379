"""The KL divergence of Gaussian weights from their prior, in few passes over memory."""

import math
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdl._tensors import widened, without_autocast
from bdl.vi import _passes
from bdl.vi._passes import is_transformed
from bdl.vi._weights import Gaussian, fit_kernels, parameters_of, variance_of


class Shortcut(NamedTuple):
    """A path in autograd's graph: a gradient sent to `end` is taken as that of these Gaussians' KL.

    It holds no values, so it stays right however the parameters change.
    """

    end: Tensor
    gaussians: list[Gaussian]


def _plain_kl(gaussian: Gaussian) -> Tensor:
    prior_variance, is_random = gaussian.prior_std**2, gaussian.is_random
    log_ratio = widened(gaussian.log_variance) - math.log(prior_variance)
    terms = log_ratio.exp() + widened(gaussian.offset()).square() / prior_variance - log_ratio - 1
    return (terms if is_random is None else terms.where(is_random, 0)).sum() / 2


def plain_gradients(gaussian: Gaussian, incoming: Tensor) -> tuple[Tensor, Tensor]:
    """The KL's gradients by the mean and the log variance. They can be differentiated again."""
    over_prior = incoming / gaussian.prior_std**2
    by_log_variance = (variance_of(gaussian.log_variance) * over_prior - incoming) / 2
    return gaussian.offset() * over_prior, by_log_variance


def factors(gaussian: Gaussian, incoming: Tensor) -> tuple[float, float]:
    """The two numbers that the kernels need for those gradients."""
    return (factor := incoming.item()), factor / gaussian.prior_std**2


class _TorchKL(torch.autograd.Function):
    """By tensor operations. It takes the Gaussians' offsets, and then their log variances."""

    never_recomputes = True

    @staticmethod
    def forward(context: Any, prior_variance: float, *params: Tensor) -> Tensor:
        offsets, log_variances = params[: len(params) // 2], params[len(params) // 2 :]
        variances = [variance_of(log_variance) for log_variance in log_variances]
        flat = [widened(offset.reshape(-1)) for offset in offsets]
        with without_autocast(flat[0].device):
            spread = torch.stack([*(v.sum() for v in variances), *(m.dot(m) for m in flat)]).sum()
        logs = torch.stack([v.sum(dtype=spread.dtype) for v in log_variances]).sum()
        context.save_for_backward(*params, *variances)
        context.prior_variance = prior_variance
        constant = sum(map(len, flat)) * (math.log(prior_variance) - 1)
        return (spread / prior_variance - logs + constant) / 2

    @staticmethod
    def backward(context: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        saved = context.saved_tensors
        weight, half = incoming / context.prior_variance, incoming / -2
        count = len(saved) // 3
        offsets, log_variances, variances = saved[:count], saved[count:-count], saved[-count:]
        if torch.is_grad_enabled():  # for a second derivative
            variances = map(variance_of, log_variances)
        if _passes.can_read(incoming):  # one vectorised pass; on a device, reading would wait
            by_variance = [torch.add(half, v, alpha=weight.item() / 2) for v in variances]
        else:
            by_variance = [torch.addcmul(half, v, weight, value=0.5) for v in variances]
        return None, *(offset * weight for offset in offsets), *by_variance


class _FusedKL(torch.autograd.Function):
    """By kernels. The gradient goes to the parameters of the `direct` Gaussians, and to the `end`
    of a shortcut for the others.
    """

    never_recomputes = True

    @staticmethod
    def forward(
        context: Any,
        gaussians: list[Gaussian],
        direct: list[Gaussian],
        end: Tensor | None,
        *params: Tensor,
    ) -> Tensor:
        context.save_for_backward(*parameters_of(gaussians))
        context.direct, context.has_shortcut = direct, end is not None
        prior_variance = gaussians[0].prior_std ** 2
        numbers = 1 / prior_variance, math.log(prior_variance) - 1
        twice = _passes.run("twice_kl", [gaussian.row() for gaussian in gaussians], numbers)
        return gaussians[0].mean.new_tensor(twice / 2)

    @staticmethod
    def backward(context: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        _ = context.saved_tensors  # autograd objects here if they were changed in place
        direct = context.direct
        if direct and _passes.can_read(incoming) and fit_kernels(direct):
            pairs = [(torch.empty_like(g.mean), torch.empty_like(g.mean)) for g in direct]
            rows = [(*g.row(), *pair) for g, pair in zip(direct, pairs, strict=True)]
            _passes.run("kl_gradients", rows, factors(direct[0], incoming))
        else:
            pairs = [plain_gradients(gaussian, incoming) for gaussian in direct]
        return None, None, incoming if context.has_shortcut else None, *chain(*pairs)


def _fused_kl(gaussians: list[Gaussian], shortcut: Shortcut | None) -> Tensor:
    # A shortcut is of no use if a parameter or the prior was replaced or frozen since it was made.
    by_fields, end = {tuple(map(id, gaussian)): gaussian for gaussian in gaussians}, None
    reached = {tuple(map(id, gaussian)) for gaussian in shortcut.gaussians} if shortcut else set()
    direct = gaussians
    is_trained = shortcut and all(p.requires_grad for p in parameters_of(shortcut.gaussians))
    if shortcut and is_trained and reached <= by_fields.keys():
        end, direct = shortcut.end, [g for key, g in by_fields.items() if key not in reached]
    return _FusedKL.apply(gaussians, direct, end, *parameters_of(direct))


def summed_kl(gaussians: list[Gaussian], shortcut: Shortcut | None) -> Tensor:
    """The divergence of all the Gaussians, which share one `prior_std`."""
    terms, whole, needs_plain = [], [], is_transformed()
    for gaussian in gaussians:
        if needs_plain or gaussian.is_random is not None:
            terms.append(_plain_kl(gaussian))
        else:
            whole.append(gaussian)
    if whole and fit_kernels(whole):
        terms.append(_fused_kl(whole, shortcut))
    elif whole:
        params = *(g.offset() for g in whole), *(g.log_variance for g in whole)
        terms.append(_TorchKL.apply(whole[0].prior_std ** 2, *params))
    return sum(terms[1:], terms[0])
