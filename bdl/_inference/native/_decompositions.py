"""Operations that have no rule, written in torch operations that have one."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.nn import functional as F

from bdl._inference.native._code import Unsupported

aten = torch.ops.aten


def _sort(x: Tensor, dim: int = -1, descending: bool = False, **_: Any) -> tuple[Tensor, Tensor]:
    """Each element's rank is the number of those before it, which suits short rows."""
    rows = x.movedim(dim, -1)
    numbers = torch.arange(rows.shape[-1], device=x.device)
    own, other = rows[..., :, None], rows[..., None, :]
    low, high = (own, other) if descending else (other, own)
    is_before = (low < high) | (high.isnan() & ~low.isnan())
    is_tied = (low == high) | (low.isnan() & high.isnan())
    ranks = (is_before | (is_tied & (numbers < numbers[:, None]))).sum(-1)
    order = torch.zeros_like(ranks).scatter(-1, ranks, numbers.expand_as(ranks))
    return rows.gather(-1, order).movedim(-1, dim), order.movedim(-1, dim)


def _distances(x: Tensor, y: Tensor, p: float, _: Any) -> Tensor:
    return torch.linalg.vector_norm(x[..., :, None, :] - y[..., None, :, :], p, -1)


def _distances_backward(gradient: Tensor, x: Tensor, y: Tensor, p: float, norms: Tensor) -> Tensor:
    gaps = x[..., :, None, :] - y[..., None, :, :]
    slopes = torch.where(gaps == 0, 0, gaps.sign() * (gaps.abs() / norms[..., None]) ** (p - 1))
    return (gradient[..., None] * slopes).sum(-2)


def _windows(x: Tensor, weight: Tensor, options: Sequence[Any]) -> Tensor:
    """What a convolution reads, as [batch, channel, position, tap]."""
    stride, padding, dilation, is_transposed, _, groups = options
    if weight.ndim != 3 or is_transposed or (dilation[0], groups) != (1, 1):
        raise Unsupported("a convolution that is not a plain one in one dimension")
    return F.pad(x, [padding[0]] * 2).unfold(2, weight.shape[2], stride[0])


def _convolution(x: Tensor, weight: Tensor, bias: Tensor | None, *options: Any) -> Tensor:
    result = (_windows(x, weight, options)[:, None] * weight[:, :, None]).sum((2, 4))
    return result if bias is None else result + bias[:, None]


def _convolution_backward(gradient: Tensor, x: Tensor, weight: Tensor, _: Any, *rest: Any) -> Any:
    *options, wanted = rest
    windows, spread = _windows(x, weight, options), gradient[:, :, None, :, None]
    stride, pad = options[0][0], options[1][0]
    padded_shape = [*x.shape[:2], x.shape[2] + 2 * pad]
    of_windows = (spread * weight[:, :, None]).sum(1)
    of_padded = aten.unfold_backward(of_windows, padded_shape, 2, weight.shape[2], stride)
    of_weight = (spread * windows[:, None]).sum((0, 3))
    parts = of_padded.narrow(2, pad, x.shape[2]), of_weight, gradient.sum((0, 2))
    return tuple(part if is_wanted else None for part, is_wanted in zip(parts, wanted, strict=True))


_OWN: dict[Any, Callable[..., Any]] = {
    aten.sort.default: _sort,
    aten.sort.stable: _sort,
    aten._cdist_forward.default: _distances,
    aten._cdist_backward.default: _distances_backward,
    aten.convolution.default: _convolution,
    aten.convolution_backward.default: _convolution_backward,
}


def decomposition_of(operation: Any) -> Callable[..., Any] | None:
    return _OWN.get(operation) or decomposition_table.get(operation)
