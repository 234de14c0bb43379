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
    """A minibatch loss whose gradient has less noise near one set of weights (Baker et al. 2019).

    Those weights are the anchor θ̂. The gradient is ∇full(θ̂) + ∇batch(θ) - ∇batch(θ̂), which is
    unbiased, and whose noise shrinks as the weights θ near the anchor. The anchor is where the
    weights stand at the first call, so optimise them to a mode first.

    In the loop, call this object in place of `loss_fn`. A step then costs two gradients.

    Args:
        model: A module, or a list of the tensors that are sampled.
        loss_fn: A function from a batch to its mean loss.
        data: A loader or a list of batches, which covers the training set once.

    Example:
        ```python
        import torch
        import bdl

        x = torch.randn(200, 1)
        y = 2 * x + torch.randn(200, 1)
        model = torch.nn.Linear(1, 1)
        batches = list(zip(x.split(20), y.split(20)))


        def loss_fn(batch):
            return 0.5 * (model(batch[0]) - batch[1]).square().mean()


        reduced = bdl.optim.ControlVariate(model, loss_fn, batches)
        reduced(batches[0]).backward()
        # At the anchor, one batch gives the gradient of all the data.
        (full,) = torch.autograd.grad(loss_fn((x, y)), model.weight)
        assert torch.allclose(model.weight.grad, full, atol=1e-5)
        ```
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
        """Return the value of `loss_fn(batch)`, with the corrected gradient.

        Args:
            batch: A batch, in the form that `loss_fn` takes.
        """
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

    The anchor moves to the current weights at regular intervals, so you need not find a mode
    beforehand. Each move takes one pass over the data.

    Args:
        model: A module, or a list of the tensors that are sampled.
        loss_fn: A function from a batch to its mean loss.
        data: A loader or a list of batches, which covers the training set once. It is read in the
            middle of an epoch, so it cannot be an iterator or have persistent workers.
        refresh_every: The number of calls between two moves of the anchor.

    Example:
        ```python
        import torch
        import bdl

        x = torch.randn(200, 1)
        y = 2 * x + torch.randn(200, 1)
        model = torch.nn.Linear(1, 1)
        batches = list(zip(x.split(20), y.split(20)))


        def loss_fn(batch):
            return 0.5 * (model(batch[0]) - batch[1]).square().mean()


        reduced = bdl.optim.SVRG(model, loss_fn, batches, refresh_every=len(batches))
        sampler = bdl.optim.SGLD(model.parameters(), lr=0.1, num_data=len(x), prior_std=10.0)
        for batch in batches * 5:
            sampler.zero_grad()
            reduced(batch).backward()
            sampler.step()
        assert abs(model.weight.item() - 2) < 0.5  # one sample of the slope
        ```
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
