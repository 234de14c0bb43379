"""Sorts a group's parameters into bundles, and keeps that work for as long as it holds.

Sorting costs a small tensor several times what its update does. So a later step only confirms that
the tensors are still as they were.
"""

import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdl.optim import _layout, _prior
from bdl.optim._bundle import Bundle
from bdl.optim._options import Fused, Settings
from bdl.optim._rules import Coefficients, Rule

State = dict[str, Any]

_UNSET = Coefficients(0.0, 0.0)
_get_last = operator.itemgetter("last_lr", "last_momentum", "last_tau")


class Conditions(NamedTuple):
    """All that a plan depends on, besides the tensors."""

    rule: Rule
    buffers: dict[str, str]  # lists of a bundle, and the entries of the state that fill them
    first_stream: int
    fused: Fused
    version: int


class Lot(NamedTuple):
    """A bundle, and all that moves with it: the bundle leaves out empty tensors."""

    bundle: Bundle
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


def are_same(first: Collection[object], second: Collection[object]) -> bool:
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
    """The bundles of one group. Between steps it holds no gradient and no state."""

    def __init__(
        self,
        params: list[Tensor],
        state_of: Callable[[Tensor], State],
        conditions: Conditions,
        lr: float,
    ) -> None:
        self._conditions, self._params = conditions, list(params)
        self._resting: list[Tensor] = []
        self._empty: list[Tensor] = []
        self._halves: list[tuple[Lot, int]] = []  # where the half-precision weights are
        self._is_direct = True  # whether the bundles hold the parameters and gradients themselves
        lots: dict[tuple[torch.device, torch.dtype, tuple[float, ...]], Lot] = {}
        for stream, param in enumerate(params, conditions.first_stream):
            if not is_moving(param):
                self._resting.append(param)
                continue
            state = state_of(param)
            kind = _layout.local(param).device, _layout.state_dtype(param), _get_last(state)
            if kind not in lots:
                lots[kind] = Lot(Bundle(conditions.rule, _UNSET, 0), [], [])
            self._add(lots[kind], param, state, stream, lr)
        self.lots = list(lots.values())
        # Tensors that last moved under different settings join one bundle after this step.
        will_merge = len({kind[:2] for kind in lots}) < len(lots)
        is_lasting = self._is_direct and not will_merge
        self._guard = _guard(self._fill()) if is_lasting else None

    def _add(self, lot: Lot, param: Tensor, state: State, stream: int, lr: float) -> None:
        weight, grad, error = _layout.working_tensors(param, state)
        if self._conditions.rule.centred:
            _prior.centre(param, state, weight, error, lr)
        names = self._conditions.buffers.items()
        buffers = {name: _layout.state_buffer(state, key, param, weight) for name, key in names}
        lot.params.append(param)
        lot.states.append(state)
        is_own = weight is param and grad is param.grad
        self._is_direct &= is_own and type(param) in _layout.PLAIN_TYPES
        if weight.numel() == 0:
            self._empty.append(param)
            return
        bundle = lot.bundle
        if error is not None or bundle.rounding_errors:
            bundle.rounding_errors += [None] * (len(bundle.params) - len(bundle.rounding_errors))
            bundle.rounding_errors.append(error)
        if error is not None:
            self._halves.append((lot, len(bundle.params)))
        bundle.params.append(param)
        bundle.states.append(state)
        bundle.streams.append(stream | _layout.shard_index(param) << 32)
        bundle.weights.append(weight)
        bundle.grads.append(grad)
        for name, buffer in buffers.items():
            getattr(bundle, name).append(buffer)

    def _fill(self) -> list[Any]:
        """Put this step's tensors into the bundles, and return them all."""
        found: list[Any] = [*self._empty, *(param.grad for param in self._empty)]
        for bundle, _, _ in self.lots:
            grads: list[Any] = [param.grad for param in bundle.params]
            bundle.weights, bundle.grads = bundle.params, grads
            found += bundle.params + grads
            for name, key in self._conditions.buffers.items():
                setattr(bundle, name, buffers := [state.get(key) for state in bundle.states])
                found += buffers
        for (bundle, _, _), index in self._halves:
            bundle.rounding_errors = bundle.rounding_errors or [None] * len(bundle.params)
            bundle.rounding_errors[index] = error = bundle.states[index].get("rounding_error")
            found.append(error)
        return found

    def _find_states(self, lot: Lot, states: Mapping[Tensor, State]) -> bool:
        """Look up the lot's states. Return whether they are there, and can still move together."""
        found: list[Any] = list(map(states.get, lot.params))
        if not all(found) or len(set(map(_get_last, found))) > 1:
            return False
        lot.states[:] = lot.bundle.states = found
        if self._empty:
            lot.bundle.states = [states[param] for param in lot.bundle.params]
        is_centred = self._conditions.rule.centred
        return not is_centred or all(state.get("prior_mean_fixed") for state in found)

    def refill(
        self, params: list[Tensor], states: Mapping[Tensor, State], conditions: Conditions
    ) -> bool:
        """Make the bundles ready for another step. Return whether the plan still holds."""
        return (
            self._guard is not None
            and conditions == self._conditions
            and are_same(params, self._params)
            and not any(map(is_moving, self._resting))
            and all(self._find_states(lot, states) for lot in self.lots)
            and self._guard.check(*self._fill())
        )

    def write_back(self, bundle: Bundle) -> None:
        """Copy the new weights into the parameters that could not be updated where they lie."""
        if not self._is_direct:
            for param, state, weight in zip(
                bundle.params, bundle.states, bundle.weights, strict=True
            ):
                _layout.write_back(param, state, weight)

    def release(self) -> None:
        for lot in self.lots:
            lot.bundle.release()
            lot.states.clear()
