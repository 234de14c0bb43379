"""The kernel Stein discrepancy."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bdl import _checks, _reading
from bdl._devices import moved, precise
from bdl._progress import progress_bar
from bdl._tensors import tensor_or_read

_BLOCK = 1024


def _scores_of(log_prob: Callable[[Tensor], Tensor], samples: Tensor) -> Tensor:
    with torch.enable_grad():
        points = samples.clone().requires_grad_()
        values = log_prob(points)
        if values.shape != samples.shape[:1]:
            raise ValueError(
                f"log_prob must return one value per sample, [{len(samples)}], got "
                f"{list(values.shape)}"
            )
        return torch.autograd.grad(values.sum(), points)[0]


def _block_sum(x: Tensor, sx: Tensor, y: Tensor, sy: Tensor) -> Tensor:
    """The Stein kernel of (1 + |x - y|²)^-½, summed over all pairs."""
    squared = (x.square().sum(1)[:, None] + y.square().sum(1) - 2 * x @ y.T).clamp_(min=0)
    alignment = (sx * x).sum(1)[:, None] + (sy * y).sum(1) - sx @ y.T - x @ sy.T
    inverse = 1 / (1 + squared)
    derivatives = inverse * (alignment + x.shape[1] - 3 * squared * inverse)
    return (inverse.sqrt() * (sx @ sy.T + derivatives)).sum()


def kernel_stein_discrepancy(
    samples: Any,
    log_prob: Callable[[Tensor], Tensor] | None = None,
    *,
    scores: Any = None,
    bandwidth: float = 1.0,
    progress: bool = True,
) -> float:
    """How far samples are from a density that is known up to a constant.

    For n correct samples the result falls as 1/√n, and for biased ones it levels off (Gorham and
    Mackey 2017). The time grows as n², but the memory beyond the inputs does not grow.

    Args:
        samples: Values with the shape `[n, ...]`.
        log_prob: A function from a batch of samples to their log densities.
        scores: The gradient of the log density at each sample. Give either this or `log_prob`.
        bandwidth: The length scale of the kernel, which is (1 + |x - y|² / bandwidth²)^-½. Set it
            near the posterior's scale.
        progress: Whether to show a progress bar on a terminal.

    Example:
        ```python
        import torch
        import bdl

        log_prob = torch.distributions.Normal(0.0, 1.0).log_prob
        right = bdl.diagnostics.kernel_stein_discrepancy(torch.randn(500), log_prob)
        shifted = bdl.diagnostics.kernel_stein_discrepancy(torch.randn(500) + 1, log_prob)
        assert shifted > 3 * right
        ```
    """
    samples, scores = _reading.align({"samples": samples, "scores": scores}).values()
    scores = _reading.select_columns("scores", scores, _reading.column_names(samples))
    samples = tensor_or_read("samples", samples).detach()
    bandwidth = _checks.positive("bandwidth", bandwidth)
    if (log_prob is None) == (scores is None):
        raise ValueError("give either log_prob or scores")
    if samples.ndim == 0 or samples.numel() == 0:
        raise ValueError("samples must be [n, ...] with n > 0")
    if log_prob is not None:
        scores = torch.cat([_scores_of(log_prob, block) for block in samples.split(_BLOCK)])
    scores = moved(tensor_or_read("scores", scores).detach(), samples.device)
    if scores.shape != samples.shape:
        raise ValueError(f"scores are {list(scores.shape)} but samples {list(samples.shape)}")
    if not (samples.isfinite().all() and scores.isfinite().all()):
        raise ValueError("the samples or their scores hold NaN or infinity")

    # The terms nearly cancel for a good sample, so they need float64.
    x, s = (precise(values.reshape(len(samples), -1)) for values in (samples, scores))
    x, s = (x - x.mean(0)) / bandwidth, s * bandwidth
    blocks = list(zip(x.split(_BLOCK), s.split(_BLOCK), strict=True))
    total = x.new_zeros(())
    for index in progress_bar(range(len(blocks)), "Stein discrepancy", progress):
        total += _block_sum(*blocks[index], *blocks[index])
        for other in blocks[:index]:
            total += 2 * _block_sum(*blocks[index], *other)
    return total.clamp(min=0).sqrt().item() / len(samples) / bandwidth
