"""The log-likelihood of all the data and its gradient, for a batch of chains."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from bdl import _vmap
from bdl._devices import finest_dtype
from bdl._modules import substituted, tensor_slots
from bdl._nested import own_copy
from bdl._rows import Rows
from bdl.sampling._full_batch._coordinates import Coordinates
from bdl.sampling._full_batch._packing import LogLikelihood, Packing
from bdl.sampling._mlp import fused_log_likelihood
from bdl.sampling._problem import Problem

_AGREEMENT = 1e-3  # between two ways, relative to the largest value


def _fewest_batches(rows: Rows) -> list[Any]:
    try:
        return list(rows.batches(len(rows)))
    except RuntimeError:  # rows of different shapes, which a loader gives one at a time
        if rows.batch_size is None:
            raise
        return list(rows.batches(rows.batch_size))


class Evaluator:
    """Runs the model on the whole data, which it keeps on the device."""

    def __init__(self, problem: Problem, packing: Packing) -> None:
        self._problem, self._packing = problem, packing
        self.batches = _fewest_batches(problem.rows)
        if problem.norms and len(self.batches) > 1:
            warnings.warn(
                "the batches cannot be joined, so BatchNorm normalises each by itself: make sure "
                "that each is a random draw of the rows, or give all the rows as one batch",
                stacklevel=2,
            )
        self._slots = tensor_slots(problem.model) + tensor_slots(problem.likelihood)
        # The sampler takes small differences of the sum.
        self._sum_dtype = finest_dtype(problem.device)

    def _total(self, batch: Any) -> Tensor:
        with _vmap.validation(
            False
        ):  # a step out of a distribution's range gives NaN, and is undone
            return self._problem.log_probs(own_copy(batch)).sum(dtype=self._sum_dtype)

    @torch.enable_grad()
    def one_by_one(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Right for every module, since it writes each chain into the model's own tensors."""
        params = list(self._packing.params.values())
        values = positions.new_zeros(len(positions), dtype=self._sum_dtype)
        gradients = torch.zeros_like(positions)
        for chain, position in enumerate(positions):
            self._packing.load(position)
            for batch in self.batches:
                total = self._total(batch)
                values[chain] += total.detach()
                parts = torch.autograd.grad(total, params, materialize_grads=True)
                gradients[chain] += self._packing.join([part.to_dense() for part in parts])
        return values, gradients

    @torch.enable_grad()
    def vectorised(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        keys = list(map(id, self._packing.params.values()))

        def total(tensors: list[Tensor], batch: Any) -> Tensor:
            with substituted(self._slots, dict(zip(keys, tensors, strict=True))):
                return self._total(batch)

        positions, values = positions.detach().requires_grad_(), []
        with self._without_running_statistics(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            for batch in self.batches:
                value = torch.vmap(total, (0, None))(self._packing.split(positions), batch)
                value.sum().backward(inputs=[positions])
                values.append(value.detach())
        assert positions.grad is not None
        return sum(values[1:], values[0]), positions.grad

    @contextlib.contextmanager
    def _without_running_statistics(self) -> Iterator[None]:
        tracking = [norm for norm in self._problem.norms if norm.track_running_stats]
        try:
            for norm in tracking:
                norm.track_running_stats = False
            yield
        finally:
            for norm in tracking:
                norm.track_running_stats = True

    def _fused(self, coordinates: Coordinates) -> LogLikelihood | None:
        problem = self._problem
        if len(self.batches) > 1 or problem.reader.forward is not None:
            return None
        call = problem.reader.split(self.batches[0])
        if call.kwargs or len(call.args) != 1 or not isinstance(call.args[0], Tensor):
            return None
        assert call.targets is not None
        params, inputs = list(self._packing.params.values()), coordinates.of_inputs(call.args[0])
        return fused_log_likelihood(problem.model, problem.likelihood, params, inputs, call.targets)

    def fastest(self, coordinates: Coordinates, positions: Tensor) -> tuple[str, LogLikelihood]:
        """The name and the function of the first way that is right at these positions."""
        loop = coordinates.rotate(self.one_by_one)
        expected = loop(positions)
        for name in ("fused", "vmap"):
            with _vmap.trying():
                is_fused = name == "fused"
                if not is_fused and _vmap.uses_hidden_randomness(lambda: loop(positions[-1:])):
                    break
                way = self._fused(coordinates) if is_fused else coordinates.rotate(self.vectorised)
                if way is not None and all(map(_agree, way(positions), expected)):
                    return name, way
        return "loop", loop

    @torch.no_grad()
    def load(self, position: Tensor) -> None:
        """Give the model one chain's weights, and its norms the statistics that go with them."""
        self._packing.load(position)
        self._problem.set_statistics(map(own_copy, self.batches))


def _agree(found: Tensor, expected: Tensor) -> bool:
    return bool((found - expected).abs().max() <= _AGREEMENT * expected.abs().max())
