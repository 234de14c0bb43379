"""The model, the likelihood and the data of one fit."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from bdl._batches import Reader
from bdl._nested import own_copy
from bdl._rows import Rows
from bdl._tensors import widened
from bdl.laplace.weights._fisher import Fisher, Probe
from bdl.laplace.weights._layers import Call, Layer, recording
from bdl.likelihoods import Likelihood

_FIRST_ROWS = 4


class Pass(NamedTuple):
    """One batch's way through the model."""

    distribution: Distribution
    targets: Tensor
    fisher: Fisher
    calls: dict[nn.Module, list[Call]]

    def inputs(self, layers: Iterable[Layer]) -> dict[Layer, Tensor]:
        """Of the layers that were called. One of several experts may not have been."""
        return {x: x.inputs(calls) for x in layers if (calls := self.calls[x.module])}

    def gradients(
        self, probe: Probe, layers: Iterable[Layer], params: Iterable[Tensor] = ()
    ) -> tuple[dict[Layer, Tensor], list[Tensor]]:
        """From one backward pass: at the outputs of layers that were called, and in parameters."""
        called = {layer: calls for layer in layers if (calls := self.calls[layer.module])}
        outputs, params = [call.output for calls in called.values() for call in calls], list(params)
        found = iter(probe.gradients([*outputs, *params]))
        at_outputs = {layer: layer.gradients(calls, found) for layer, calls in called.items()}
        pairs = zip(params, found, strict=True)
        return at_outputs, [
            widened(torch.zeros_like(p) if g is None else _dense(g)) for p, g in pairs
        ]


def _dense(gradient: Tensor) -> Tensor:
    return gradient.to_dense() if gradient.is_sparse else gradient


@dataclass(frozen=True)
class Problem:
    reader: Reader
    likelihood: Likelihood
    rows: Rows

    @property
    def model(self) -> nn.Module:
        return self.reader.model

    def small_batches(self, *, seed: int | None = None) -> Iterator[Any]:
        size = min(self.rows.batch_size or _FIRST_ROWS, _FIRST_ROWS)
        return self.rows.batches(size, seed=seed)

    @functools.cached_property
    def first_batch(self) -> Any:
        """A few rows with a target that counts. Without a gradient, every check would pass."""
        if (ignored := self.likelihood.ignore_index) is not None:
            with torch.no_grad():
                for batch in self.small_batches():
                    if (self.run(batch).targets != ignored).any():
                        return batch
        return next(self.small_batches())

    def run(self, batch: Any, watched: Iterable[nn.Module] = ()) -> Pass:
        with recording(watched) as calls:
            output, targets = self.reader(own_copy(batch))
        if targets is None:
            raise ValueError(
                "the data have no targets, which the evidence needs: give (inputs, targets), or "
                'dicts with "labels"'
            )
        distribution = self.likelihood(output, targets)
        self.likelihood.check(output, targets)
        fisher = Fisher(distribution, targets, self.likelihood.ignore_index)
        return Pass(distribution, targets, fisher, calls)
