"""Sorts a group's parameters into batches, and keeps that work for as long as it holds.

Sorting costs a small tensor several times what its update does. So a later step only confirms that
the tensors are still as they were.
"""

import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdl.optim import _layout, _prior
from bdl.optim._batch import Batch
from bdl.optim._options import Fused, Settings
from bdl.optim._rules import Coefficients, Rule

State = dict[str, Any]

_UNSET = Coefficients(0.0, 0.0)
_get_last = operator.itemgetter("last_lr", "last_momentum", "last_tau")


class Terms(NamedTuple):
    """All that a plan depends on, besides the tensors."""

    rule: Rule
    buffers: dict[str, str]  # lists of a batch, and the entries of the state that fill them
    first_stream: int
    fused: Fused
    version: int


class Lot(NamedTuple):
    """A batch, and all that moves with it: the batch leaves out empty tensors."""

    batch: Batch
    params: list[Tensor]
    states: list[State]

    @property
    def last(self) -> Settings:
        """The settings under which these tensors last moved."""
        return Settings(*_get_last(self.states[0]))

    def count_step(self, now: Settings) -> None:
        for state in self.states:
            state["step"] += 1
        if now != self.last:
            for state in self.states:
                state["last_lr"], state["last_momentum"], state["last_tau"] = now


def are_same(first: Collection[Any], second: Collection[Any]) -> bool:
    return len(first) == len(second) and all(map(operator.is_, first, second))


def is_moving(param: Tensor) -> bool:
    return param.grad is not None and param.requires_grad


def _guard(tensors: list[Any]) -> Any:
    """Tells whether other tensors have the same type, device, dtype, shape, strides and flags.

    It is the check that `torch.compile` makes of its inputs, and ten times as fast as asking each
    tensor from Python. Without it, the parameters are sorted at every step.
    """
    try:
        guards: Any = torch._C._dynamo.guards
        return guards.TensorGuards(*tensors, dynamic_dims_sizes=None, dynamic_dims_strides=None)
    except (AttributeError, TypeError):
        return None


class Plan:
    """The batches of one group. Between steps it holds no gradient and no state."""

    def __init__(
        self, params: list[Tensor], state_of: Callable[[Tensor], State], terms: Terms, lr: float
    ) -> None:
        self._terms, self._params = terms, list(params)
        self._resting: list[Tensor] = []
        self._empty: list[Tensor] = []
        self._halves: list[tuple[Lot, int]] = []  # where the half-precision weights are
        self._is_direct = True  # whether the batches hold the parameters and gradients themselves
        lots: dict[tuple[Any, ...], Lot] = {}
        for stream, param in enumerate(params, terms.first_stream):
            if not is_moving(param):
                self._resting.append(param)
                continue
            state = state_of(param)
            kind = _layout.local(param).device, _layout.state_dtype(param), _get_last(state)
            if kind not in lots:
                lots[kind] = Lot(Batch(terms.rule, _UNSET, 0), [], [])
            self._add(lots[kind], param, state, stream, lr)
        self.lots = list(lots.values())
        # Tensors that last moved under different settings join one batch after this step.
        will_merge = len({kind[:2] for kind in lots}) < len(lots)
        is_lasting = self._is_direct and not will_merge
        self._guard = _guard(self._fill()) if is_lasting else None

    def _add(self, lot: Lot, param: Tensor, state: State, stream: int, lr: float) -> None:
        weight, grad, error = _layout.working_tensors(param, state)
        if self._terms.rule.centred:
            _prior.centre(param, state, weight, error, lr)
        names = self._terms.buffers.items()
        buffers = {name: _layout.state_buffer(state, key, param, weight) for name, key in names}
        lot.params.append(param)
        lot.states.append(state)
        is_own = weight is param and grad is param.grad
        self._is_direct &= is_own and type(param) in _layout.PLAIN_TYPES
        if weight.numel() == 0:
            self._empty.append(param)
            return
        batch = lot.batch
        if error is not None or batch.rounding_errors:
            batch.rounding_errors += [None] * (len(batch.params) - len(batch.rounding_errors))
            batch.rounding_errors.append(error)
        if error is not None:
            self._halves.append((lot, len(batch.params)))
        batch.params.append(param)
        batch.states.append(state)
        batch.streams.append(stream | _layout.shard_index(param) << 32)
        batch.weights.append(weight)
        batch.grads.append(grad)
        for name, buffer in buffers.items():
            getattr(batch, name).append(buffer)

    def _fill(self) -> list[Any]:
        """Put this step's tensors into the batches, and return them all."""
        found: list[Any] = [*self._empty, *(param.grad for param in self._empty)]
        for batch, _, _ in self.lots:
            grads: list[Any] = [param.grad for param in batch.params]
            batch.weights, batch.grads = batch.params, grads
            found += batch.params + grads
            for name, key in self._terms.buffers.items():
                setattr(batch, name, buffers := [state.get(key) for state in batch.states])
                found += buffers
        for (batch, _, _), index in self._halves:
            batch.rounding_errors = batch.rounding_errors or [None] * len(batch.params)
            batch.rounding_errors[index] = error = batch.states[index].get("rounding_error")
            found.append(error)
        return found

    def _find_states(self, lot: Lot, states: Mapping[Tensor, State]) -> bool:
        """Look up the lot's states. Return whether they are there, and can still move together."""
        found: list[Any] = list(map(states.get, lot.params))
        if not all(found) or len(set(map(_get_last, found))) > 1:
            return False
        lot.states[:] = lot.batch.states = found
        if self._empty:
            lot.batch.states = [states[param] for param in lot.batch.params]
        return not self._terms.rule.centred or all(state.get("prior_mean_fixed") for state in found)

    def refill(self, params: list[Tensor], states: Mapping[Tensor, State], terms: Terms) -> bool:
        """Make the batches ready for another step. Return whether the plan still holds."""
        return (
            self._guard is not None
            and terms == self._terms
            and are_same(params, self._params)
            and not any(map(is_moving, self._resting))
            and all(self._find_states(lot, states) for lot in self.lots)
            and self._guard.check(*self._fill())
        )

    def write_back(self, batch: Batch) -> None:
        """Copy the new weights into the parameters that could not be updated where they lie."""
        if not self._is_direct:
            for param, state, weight in zip(batch.params, batch.states, batch.weights, strict=True):
                _layout.write_back(param, state, weight)

    def release(self) -> None:
        for lot in self.lots:
            lot.batch.release()
            lot.states.clear()
