"""The path for any device: runs a rule as batched torch operations, never reading a value back."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from bdl._seeds import make_generator
from bdl.optim._batch import Batch
from bdl.optim._rules import Results

_SLICE_ELEMENTS = 2**22  # bounds the temporaries on a large model


def _operator(function: Callable[..., Any]) -> Callable[["_Tensors", Any], "_Tensors"]:
    def method(self: "_Tensors", other: Any) -> "_Tensors":
        return _Tensors(function(self.items, other.items if isinstance(other, _Tensors) else other))

    return method


class _Tensors:
    """A list of tensors whose arithmetic is one `foreach` call per operation."""

    def __init__(self, items: Any) -> None:
        self.items: list[Tensor] = list(items)

    __add__ = _operator(torch._foreach_add)
    __sub__ = _operator(torch._foreach_sub)
    __mul__ = __rmul__ = _operator(torch._foreach_mul)
    __truediv__ = _operator(torch._foreach_div)

    def __rsub__(self, other: float) -> "_Tensors":
        return self * -1.0 + other

    def __rtruediv__(self, other: float) -> "_Tensors":
        return _Tensors(torch._foreach_reciprocal(self.items)) * other

    def sqrt(self) -> "_Tensors":
        return _Tensors(torch._foreach_sqrt(self.items))

    def mean_squares(self) -> Tensor:
        norms = torch._foreach_norm(self.items)
        return torch.stack(torch._foreach_div(norms, [t.numel() ** 0.5 for t in self.items])) ** 2


def draw_noise(weights: list[Tensor], key: int, streams: list[int]) -> list[Tensor]:
    """Standard normals laid out like the weights, from one call to the device's own generator."""
    first = weights[0]
    sizes = [weight.numel() for weight in weights]
    generator = make_generator(key, streams[0], device=first.device)
    flat = torch.randn(sum(sizes), generator=generator, device=first.device, dtype=first.dtype)
    parts = zip(flat.split(sizes), weights, strict=True)
    return [part.as_strided(weight.shape, weight.stride()) for part, weight in parts]


def _slices(batch: Batch) -> Iterator[slice]:
    start = elements = 0
    for index, weight in enumerate(batch.weights):
        # Shards and replicated tensors never share a draw: ranks must differ on the former only.
        other_shard = batch.streams[index] >> 32 != batch.streams[start] >> 32
        if elements >= _SLICE_ELEMENTS or other_shard:
            yield slice(start, index)
            start, elements = index, 0
        elements += weight.numel()
    yield slice(start, None)


def _from_prior_mean(batch: Batch, part: slice) -> Any:
    if batch.rule.centred:
        return torch._foreach_sub(batch.weights[part], batch.prior_means[part])
    return batch.weights[part]


def _with_prior(batch: Batch, part: slice) -> Any:
    if weight_decay := batch.coefficients.weight_decay:
        offsets = _from_prior_mean(batch, part)
        return torch._foreach_add(batch.grads[part], offsets, alpha=weight_decay)
    return batch.grads[part]


def reduce(batch: Batch, metrics: list[Tensor]) -> Tensor:
    with batch.widened(write_back=False):
        return _reduce(batch, metrics)


def _reduce(batch: Batch, metrics: list[Tensor]) -> Tensor:
    rows = []
    for part in _slices(batch):
        grads, previous = _Tensors(_with_prior(batch, part)), _Tensors(batch.previous_grads[part])
        terms = [grads, grads - previous]
        if metrics:
            speeds = _Tensors(metrics[part]).sqrt()
            terms = [term * speeds for term in terms]
        terms.append(_Tensors(_from_prior_mean(batch, part)))
        rows.append(torch.stack([torch.stack(torch._foreach_norm(t.items)) for t in terms], 1))
        torch._foreach_copy_(previous.items, grads.items)
    return torch.cat(rows).square()


def _updated(batch: Batch, part: slice) -> Results:
    k, weights = batch.coefficients, batch.weights[part]
    if batch.damping is not None:
        k = k._replace(damping=_Tensors(batch.damping[part].unbind()))
    noise = draw_noise(weights, batch.key, batch.streams[part]) if k.noise else []
    companions = batch.momenta[part], batch.metrics[part], batch.metric_slopes[part], noise
    x, g = _Tensors(weights), _Tensors(_with_prior(batch, part))
    u, m, dm, xi = (_Tensors(tensors) if tensors else 0.0 for tensors in companions)
    if not batch.rule.scaled:
        return batch.rule.update(x, g, u, m, dm, xi, k)
    scales = _Tensors(batch.scales[part].unbind())
    move, u, kicked = batch.rule.update(0.0, g * scales, u, m, dm and scales * dm, xi, k)
    return x + move * scales, u, kicked


def apply(batch: Batch) -> list[Tensor]:
    with batch.widened(write_back=True):
        return _apply(batch)


def _apply(batch: Batch) -> list[Tensor]:
    energies = []
    for part in _slices(batch):
        x, u, kicked = _updated(batch, part)
        torch._foreach_copy_(batch.weights[part], x.items)
        if batch.rule.momentum:
            torch._foreach_copy_(batch.momenta[part], u.items)
        if batch.rule.thermostat:
            energies.append((kicked.mean_squares() + u.mean_squares()) / 2)
    if energies:
        batch.energy = torch.cat(energies)
    if not batch.on_cpu:  # looking would make the host wait for the device
        return []
    pairs = zip(batch.params, batch.weights, strict=True)
    return [param for param, weight in pairs if not weight.isfinite().all()]
