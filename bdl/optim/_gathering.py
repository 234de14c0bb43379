"""Sorts a group's parameters into batches, and keeps that work for as long as it holds.

Sorting costs a small tensor several times what its update does. So a later step only confirms that
the tensors are still as they were.
"""

import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from bdl.optim import _layout, _prior
from bdl.optim._batch import Batch
from bdl.optim._options import Settings
from bdl.optim._rules import Coefficients, Rule

State = dict[str, Any]

_UNSET = Coefficients(0.0, 0.0)


class Terms(NamedTuple):
    """All that a plan depends on, besides the tensors."""

    rule: Rule
    buffers: tuple[
        tuple[str, str], ...
    ]  # a list of the batch, and the key in the state that fills it
    first_stream: int
    fused: bool | str


class Lot(NamedTuple):
    """A batch, and the states of all that moves with it: the batch leaves out empty tensors."""

    batch: Batch
    states: list[State]

    @property
    def last(self) -> Settings:
        """The settings under which these tensors last moved."""
        return _last(self.states[0])

    def count_step(self, now: Settings) -> None:
        for state in self.states:
            state["step"] += 1
            state["last_lr"], state["last_momentum"], state["last_tau"] = now


def _last(state: State) -> Settings:
    return Settings(state["last_lr"], state["last_momentum"], state["last_tau"])


def _are_same(first: Iterable[Any], second: Iterable[Any]) -> bool:
    return all(map(operator.is_, first, second))


def is_moving(param: Tensor) -> bool:
    return param.grad is not None and param.requires_grad


def _marks(batch: Batch, terms: Terms) -> list[Any]:
    """What changes when a tensor of the batch is moved, resized, converted or laid out anew."""
    marks: list[Any] = [
        (w.data_ptr(), w.nbytes, w.stride(), g.nbytes, g.stride(), g.dtype, g.get_device())
        for w, g in zip(batch.weights, batch.grads, strict=True)
    ]
    for buffers in (batch.rounding_errors, *(getattr(batch, name) for name, _ in terms.buffers)):
        marks.append([None if b is None else (b.data_ptr(), b.nbytes) for b in buffers])
    marks.append(list(map(len, batch.states)))
    return marks


class Plan:
    """The batches of one group. Between steps it holds no gradient and no buffer."""

    def __init__(
        self, params: list[Tensor], state_of: Callable[[Tensor], State], terms: Terms, lr: float
    ) -> None:
        self.terms = terms
        self._params = list(params)
        self._states = [state_of(param) if is_moving(param) else None for param in params]
        self._is_direct = True  # whether the batches work on the parameters' own memory
        self._empty: list[Tensor] = []
        lots: dict[tuple[Any, ...], Lot] = {}
        for stream, (param, state) in enumerate(
            zip(params, self._states, strict=True), terms.first_stream
        ):
            if state is not None:
                kind = _layout.local(param).device, _layout.state_dtype(param), _last(state)
                if kind not in lots:
                    lots[kind] = Lot(Batch(terms.rule, _UNSET, 0), [])
                self._add(lots[kind], param, state, stream, lr)
        self.lots = list(lots.values())
        for batch, _ in self.lots:
            if all(error is None for error in batch.rounding_errors):
                batch.rounding_errors = []
        self._has_halves = [bool(batch.rounding_errors) for batch, _ in self.lots]
        # Tensors that last moved under different settings join one batch after this step.
        will_merge = len({kind[:2] for kind in lots}) < len(lots)
        will_centre = terms.rule.centred and not lr
        is_lasting = self._is_direct and not will_merge and not will_centre
        self._marks = [_marks(batch, terms) for batch, _ in self.lots] if is_lasting else None

    def _add(self, lot: Lot, param: Tensor, state: State, stream: int, lr: float) -> None:
        weight, grad, error = _layout.working_tensors(param, state)
        if self.terms.rule.centred:
            _prior.centre(param, state, weight, error, lr)
        buffers = {
            name: _layout.state_buffer(state, key, param, weight)
            for name, key in self.terms.buffers
        }
        lot.states.append(state)
        is_own = weight is param and grad is param.grad
        self._is_direct &= is_own and type(param) in _layout.PLAIN_TYPES
        if weight.numel() == 0:
            self._empty.append(param)
            return
        batch = lot.batch
        batch.params.append(param)
        batch.states.append(state)
        batch.streams.append(stream | _layout.shard_index(param) << 32)
        batch.weights.append(weight)
        batch.grads.append(grad)
        batch.rounding_errors.append(error)
        for name, buffer in buffers.items():
            getattr(batch, name).append(buffer)

    def refill(self, params: list[Tensor], states: Mapping[Tensor, State], terms: Terms) -> bool:
        """Put this step's tensors into the batches. Return whether the plan still holds."""
        if self._marks is None or terms != self.terms or len(params) != len(self._params):
            return False
        # A tensor that has no state yet gets a new dict, which matches nothing.
        now = [states.get(param, {}) if is_moving(param) else None for param in params]
        if not (_are_same(params, self._params) and _are_same(now, self._states)):
            return False
        if any(param.numel() for param in self._empty):
            return False
        for (batch, _), has_halves in zip(self.lots, self._has_halves, strict=True):
            batch.weights = batch.params
            batch.grads = [param.grad for param in batch.params]  # type: ignore[misc]
            for name, key in terms.buffers:
                setattr(batch, name, [state.get(key) for state in batch.states])
            if has_halves:
                batch.rounding_errors = _layout.rounding_errors(batch.params, batch.states)
        return self._marks == [_marks(batch, terms) for batch, _ in self.lots]

    def write_back(self, batch: Batch) -> None:
        """Copy the new weights into the parameters that could not be updated where they lie."""
        if not self._is_direct:
            for param, state, weight in zip(batch.params, batch.states, batch.weights, strict=True):
                _layout.write_back(param, state, weight)

    def release(self) -> None:
        for batch, _ in self.lots:
            batch.release()
