"""The two kinds of diagonal metric: the user's function, or one learned from the gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bdl.optim import _backends, _layout, _options
from bdl.optim._bundle import Bundle, GpuBackend
from bdl.optim._options import Group
from bdl.optim._rules import Rule
from bdl.optim.sampler import Sampler

Metric = Callable[[Tensor], Tensor]

_DECAY = 0.99
# A weight that gets no gradient moves this many times faster than a typical one, and no more.
_MAX_METRIC = 10.0
_TINY = 1e-30  # added to each RMS gradient, to give a metric of 1 where all of them are zero


def _evaluate(metric: Metric, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse metric at `weight`, and its derivative."""
    with torch.inference_mode(False), torch.enable_grad():
        position = weight.detach().clone().requires_grad_()
        value = metric(position)
        if not isinstance(value, Tensor) or value.shape != weight.shape:
            got = list(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"metric must return a tensor of its argument's shape {list(weight.shape)}, got "
                f"{got}; for a constant c, use torch.full_like(theta, c)"
            )
        slope = None
        if value.requires_grad:
            # The function is elementwise, so the gradient of the sum is the Jacobian's diagonal.
            (slope,) = torch.autograd.grad(value.sum(), position, allow_unused=True)
    if slope is None:
        slope = torch.zeros_like(weight)
    value, slope = (_layout.matching(t.detach(), weight, weight.dtype) for t in (value, slope))
    return value, slope


def _learned_metrics(squares: list[Tensor], grads: list[Tensor], in_place: bool) -> list[Tensor]:
    """Renew the mean squared gradients. Return the metrics, which may take their place."""
    torch._foreach_mul_(squares, _DECAY)
    torch._foreach_addcmul_(squares, grads, grads, value=1 - _DECAY)
    if in_place:
        torch._foreach_sqrt_(squares)
    metrics = squares if in_place else list(torch._foreach_sqrt(squares))
    torch._foreach_add_(metrics, _TINY)
    mean = torch.stack(torch._foreach_norm(metrics, 1)).sum() / sum(map(torch.numel, metrics))
    torch._foreach_mul_(metrics, (1 - 1 / _MAX_METRIC) / mean)
    torch._foreach_add_(metrics, 1 / _MAX_METRIC)
    torch._foreach_reciprocal_(metrics)
    return metrics


def _learn_without_copies(backend: GpuBackend, bundle: Bundle) -> None:
    """The same, where the back end computes each metric from its square when it needs it."""
    mean = backend.track_squares(bundle, _DECAY) / sum(map(torch.numel, bundle.metrics))
    gain = (1 - 1 / _MAX_METRIC) / (mean + _TINY)
    bundle.learning = torch.stack([gain, gain * _TINY + 1 / _MAX_METRIC])


class RiemannianSampler(Sampler):
    """Supplies each step with a metric.

    The learned one is 1 / (RMS gradient + floor), scaled so that a weight with the group's mean RMS
    gradient gets 1. That keeps the meaning of `lr`, whatever the scale of the loss.
    """

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        if (metric := group["metric"]) is None:
            return
        if not callable(metric):
            raise ValueError(f"metric must be a function of a parameter, or None; got {metric!r}")
        for param in group["params"]:
            if param.requires_grad and not torch.nn.parameter.is_lazy(param):
                weight = _layout.local(param.detach()).to(_layout.state_dtype(param))
                value, slope = _evaluate(metric, weight)
                if not ((value > 0) & value.isfinite() & slope.isfinite()).all():
                    raise ValueError(
                        "metric must be positive and finite, with a finite derivative, but is not "
                        f"at the starting value of {self._name(param)}"
                    )

    @property
    def adapts_until(self) -> int:
        return max(super().adapts_until, *map(_options.metric_steps, self.param_groups))

    def _init_state(self, group: Group, param: Tensor, state: dict[str, Any]) -> None:
        super()._init_state(group, param, state)
        if group["metric"] is None:
            # One buffer: the mean squared gradient while adapting, the inverse metric afterwards.
            state["metric_frozen"] = group["adapt_steps"] == 0
            start = float(state["metric_frozen"])
            state["metric_buffer"] = torch.full_like(param, start, dtype=_layout.state_dtype(param))

    def _bundle_buffers(self, group: Group, rule: Rule) -> dict[str, str]:
        learned = {"metrics": "metric_buffer"} if group["metric"] is None else {}
        return super()._bundle_buffers(group, rule) | learned

    def _prepare(self, group: Group, bundle: Bundle) -> None:
        if group["metric"] is None:
            self._learn_metric(bundle, group["adapt_steps"])
        else:
            pairs = [
                _evaluate(group["metric"], bundle.exact_weight(i))
                for i in range(len(bundle.weights))
            ]
            bundle.metrics, bundle.metric_slopes = map(list, zip(*pairs, strict=True))

    def _learn_metric(self, bundle: Bundle, adapt_steps: int) -> None:
        states = bundle.states
        adapting = [index for index, state in enumerate(states) if not state["metric_frozen"]]
        if not adapting:
            return
        ending = [index for index in adapting if states[index]["step"] >= adapt_steps]
        is_gpu_backend = _backends.name(bundle.backend) != "numba"
        if is_gpu_backend and len(adapting) == len(states) and not ending:
            _learn_without_copies(bundle.backend, bundle)
            return
        squares, grads = (
            [tensors[i] for i in adapting] for tensors in (bundle.metrics, bundle.grads)
        )
        metrics = _learned_metrics(squares, grads, in_place=ending == adapting)
        for index, metric in zip(adapting, metrics, strict=True):
            if states[index]["step"] >= adapt_steps:
                bundle.metrics[index].copy_(metric)
                states[index]["metric_frozen"] = True
            else:
                bundle.metrics[index] = metric
