"""Minibatch losses whose gradients carry less noise."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from bdl import _checks
from bdl._errors import DivergenceError
from bdl._seeds import restoring_generators

_FORMAT_VERSION = 1


def _batch_size(batch: Any) -> int:
    while isinstance(batch, Mapping | tuple | list) and batch:
        batch = next(iter(batch.values() if isinstance(batch, Mapping) else batch))
    if not getattr(batch, "shape", ()):
        raise TypeError(
            "a batch must be a tensor of examples, or a tuple or dict that starts with one"
        )
    return len(batch)


class ControlVariate:
    """A loss whose gradient is ∇full(θ̂) + ∇batch(θ) - ∇batch(θ̂) (Baker et al. 2019).

    That gradient is unbiased, and its noise shrinks as θ nears the anchor θ̂. The anchor is where
    the weights stand at the first call, so optimise to a mode first. In the loop, `loss =
    reduced(batch)` replaces `loss = loss_fn(batch)`; a step then costs two gradients.

    `model` is a module or a list of tensors. `loss_fn` maps a batch to its mean loss. `data` is a
    collection of batches that covers the training set once.
    """

    def __init__(
        self,
        model: nn.Module | Iterable[Tensor],
        loss_fn: Callable[[Any], Tensor],
        data: Iterable[Any],
    ) -> None:
        self._module = model if isinstance(model, nn.Module) else None
        params = model.parameters() if isinstance(model, nn.Module) else model
        self._params = [model] if isinstance(model, Tensor) else list(params)
        self._params = [param for param in self._params if param.requires_grad]
        if not self._params:
            raise ValueError("the model has no parameter that requires a gradient")
        self._loss_fn, self._data = loss_fn, data
        self._anchor: list[Tensor] = []
        self._full_gradient: list[Tensor] = []
        self._calls = 0

    @contextlib.contextmanager
    def _at(self, position: list[Tensor]) -> Iterator[None]:
        """Move the weights for a while, leaving no trace in buffers or random generators."""
        buffers = [] if self._module is None else list(self._module.buffers())
        tensors, stand_ins = [*self._params, *buffers], [*position, *(b.clone() for b in buffers)]
        originals = [tensor.data for tensor in tensors]
        # Restoring the generators gives both passes over a batch the same dropout masks.
        with (
            restoring_generators(self._params[0].device),
            getattr(self._module, "no_sync", contextlib.nullcontext)(),
            torch.enable_grad(),
        ):
            try:
                for tensor, stand_in in zip(tensors, stand_ins, strict=True):
                    tensor.data = stand_in.to(tensor)
                torch.clear_autocast_cache()
                yield
            finally:
                for tensor, original in zip(tensors, originals, strict=True):
                    tensor.data = original
                torch.clear_autocast_cache()

    def _gradient(self, batch: Any) -> tuple[Tensor, ...]:
        loss = self._loss_fn(batch)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise ValueError("loss_fn must return the batch's mean loss, a tensor with one element")
        return torch.autograd.grad(loss, self._params, materialize_grads=True)

    def refresh(self) -> None:
        """Move the anchor to the current weights. This takes one pass over the data."""
        anchor = [param.detach().clone() for param in self._params]
        dtypes = (torch.promote_types(part.dtype, torch.float32) for part in anchor)
        total = [
            torch.zeros_like(part, dtype=dtype) for part, dtype in zip(anchor, dtypes, strict=True)
        ]
        examples = 0
        with self._at(anchor):
            for batch in self._data:
                examples += (size := _batch_size(batch))
                torch._foreach_add_(total, self._gradient(batch), alpha=size)
        if examples == 0:
            raise ValueError(
                "data gave no batches; pass a loader or a list, not a used-up iterator"
            )
        if not all(part.isfinite().all() for part in total):
            raise DivergenceError("the full gradient is not finite: check the data, or lower lr")
        self._anchor, self._full_gradient = anchor, [part / examples for part in total]

    def _refresh_is_due(self) -> bool:
        return not self._anchor

    def __call__(self, batch: Any) -> Tensor:
        """The value of `loss_fn(batch)`, with the corrected gradient."""
        if self._refresh_is_due():
            self.refresh()
        self._calls += 1
        with self._at(self._anchor):
            at_anchor = self._gradient(batch)
        loss = self._loss_fn(batch)
        # Terms of value zero, so that accumulation, loss scaling and DDP see one ordinary backward.
        for param, full, noisy in zip(self._params, self._full_gradient, at_anchor, strict=True):
            loss = loss + ((param - param.detach()) * (full.to(param.device) - noisy)).sum()
        return loss

    def state_dict(self) -> dict[str, Any]:
        """The anchor and its gradient, for a `weights_only` checkpoint."""
        return {
            "version": _FORMAT_VERSION,
            "anchor": list(self._anchor),
            "full_gradient": list(self._full_gradient),
            "calls": self._calls,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        _checks.version("this control variate's state", state.get("version"), _FORMAT_VERSION)
        if state["anchor"] and [a.shape for a in state["anchor"]] != [
            p.shape for p in self._params
        ]:
            raise ValueError("the saved anchor has other shapes: it belongs to another model")
        self._anchor, self._full_gradient = (
            [
                saved.to(param.device, copy=True)
                for saved, param in zip(state[key], self._params, strict=False)
            ]
            for key in ("anchor", "full_gradient")
        )
        self._calls = state["calls"]


class SVRG(ControlVariate):
    """A `ControlVariate` whose anchor follows the chain (Dubey et al. 2016).

    It moves to the current weights every `refresh_every` calls, so no mode is needed beforehand.
    """

    def __init__(
        self,
        model: nn.Module | Iterable[Tensor],
        loss_fn: Callable[[Any], Tensor],
        data: Iterable[Any],
        *,
        refresh_every: int,
    ) -> None:
        super().__init__(model, loss_fn, data)
        self._refresh_every = _checks.integer("refresh_every", refresh_every, 1)
        if isinstance(data, Iterator) or getattr(data, "persistent_workers", False):
            raise ValueError(
                "SVRG reads data again in the middle of an epoch, so it cannot be an iterator or a "
                "loader with persistent workers; give it a list of batches or a plain loader"
            )

    def _refresh_is_due(self) -> bool:
        return not self._anchor or self._calls % self._refresh_every == 0
