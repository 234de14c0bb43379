"""A model as it is during one call of a `MeanField`."""

import contextlib
from collections.abc import Collection, Container, Iterable, Iterator, Mapping
from typing import Any

from torch import Tensor, nn

from bdl._modules import substituted, tensor_slots
from bdl.vi._recomputation import may_recompute, recomputing_in

Change = tuple[dict[str, Any], str, Any]
_ABSENT = object()


def with_own_eval(modules: Iterable[nn.Module], random: Container[int]) -> list[nn.Module]:
    """Modules in evaluation mode whose `train` or `eval` may merge or cache `random` ids."""
    return [
        module
        for module in modules
        if not module.training
        and (type(module).train is not nn.Module.train or type(module).eval is not nn.Module.eval)
        and any(id(param) in random for param in module.parameters())
    ]


def _switch(modules: list[nn.Module], training: bool) -> None:
    """Run the modules' own code for a change of mode, and leave every flag as it was."""
    flags = {inner: inner.training for module in modules for inner in module.modules()}
    for module in modules:
        module.train() if training else module.eval()
    for inner, flag in flags.items():
        inner.training = flag


@contextlib.contextmanager
def eval_undone(modules: list[nn.Module]) -> Iterator[None]:
    _switch(modules, True)
    try:
        yield
    finally:
        _switch(modules, False)


@contextlib.contextmanager
def _changed(changes: list[Change]) -> Iterator[list[Change]]:
    """Make the changes until the block ends. It yields those that undo them."""

    def make(changes: list[Change]) -> None:
        for table, key, value in changes:
            if value is _ABSENT:
                table.pop(key, None)
            else:
                table[key] = value

    undoing = [(table, key, table.get(key, _ABSENT)) for table, key, _ in changes]
    try:
        make(changes)
        yield undoing
    finally:
        make(undoing)


class Call:
    """Puts one draw into the model, for the forward pass and for each recomputation of it.

    Args:
        modules: The model, and then all the modules within it.
        tensors: What replaces parameters and buffers, by their `id`.
        changes: What replaces other attributes.
        recomputing: Further changes, for recomputations only.
        random: The ids of the random parameters.
    """

    def __init__(
        self,
        modules: Collection[nn.Module],
        tensors: Mapping[int, Tensor],
        changes: list[Change],
        recomputing: list[Change],
        random: Container[int],
    ) -> None:
        slots = tensor_slots(next(iter(modules))) if tensors else []
        self._changes = [(t, key, tensors[id(old)]) for t, key, old in slots if id(old) in tensors]
        self._changes += changes
        self._when_recomputing, self._evaluating = recomputing, with_own_eval(modules, random)
        self._may_recompute = may_recompute(modules)
        self._undoing: list[Change] | None = None

    @contextlib.contextmanager
    def _eval_redone(self) -> Iterator[None]:
        """Let modules derive from the draw what they derive in `eval`, in scratch parameters."""
        slots: list[Any] = [
            (module._parameters, key, param)
            for module in self._evaluating
            for key, param in module._parameters.items()
            if param is not None
        ]
        try:
            with substituted(slots, {id(param): param.clone() for *_, param in slots}):
                _switch(self._evaluating, False)
                yield
        finally:
            with substituted(slots, {id(param): param.detach().clone() for *_, param in slots}):
                _switch(self._evaluating, True)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if self._undoing is None:  # otherwise the draw is in place already
                if self._evaluating:
                    stack.enter_context(eval_undone(self._evaluating))
                self._undoing = stack.enter_context(_changed(self._changes))
                stack.callback(setattr, self, "_undoing", None)
                if self._evaluating:
                    stack.enter_context(self._eval_redone())
            if self._may_recompute:
                stack.enter_context(recomputing_in(self._recomputing))
            yield

    @contextlib.contextmanager
    def _recomputing(self) -> Iterator[None]:
        with self.running(), _changed(self._when_recomputing):
            yield

    def paused(self) -> contextlib.AbstractContextManager[Any]:
        """The model has its own parameters back for a while."""
        return _changed(self._undoing or [])
