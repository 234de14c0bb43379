"""References to a model's parts that torch does not keep track of: lists, closures and hooks."""

import copy
import dis
import functools
import types
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_base_of = Tensor._base.__get__  # type: ignore[union-attr]
_MAX_DEPTH = 8
_TABLES = ("_parameters", "_buffers", "_modules")
_HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")


def attributes(model: nn.Module) -> list[tuple[nn.Module, str]]:
    """Every attribute of every module, apart from the tables of registered parts."""
    return [(inner, key) for inner in model.modules() for key in vars(inner) if key not in _TABLES]


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from (op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the variable has not been assigned
        return None


class Redirection:
    """Rebuilds a value so that it refers to `replacements`, given by the `id` of the originals.

    Whatever holds none of the originals is returned itself, so a hook still fills its owner's list.
    `found` collects the ids that were met. The model's own modules are not searched.
    """

    def __init__(self, model: nn.Module, replacements: Mapping[int, Any]) -> None:
        self._replacements, self._registered = replacements, set(map(id, model.modules()))
        self.found = set[int]()

    def __call__(self, value: Any) -> Any:
        return self._visit(value, (), True)

    def _visit(self, value: Any, path: tuple[int, ...], into_objects: bool) -> Any:
        if id(value) in self._replacements:
            self.found.add(id(value))
            return self._replacements[id(value)]
        if isinstance(value, Tensor):
            return self._view(value)
        if id(value) in self._registered or id(value) in path or len(path) > _MAX_DEPTH:
            return value
        path = (*path, id(value))

        def changed(parts: Any, into_objects: bool = into_objects) -> list[Any] | None:
            old = list(parts)
            new = [self._visit(part, path, into_objects) for part in old]
            return new if any(a is not b for a, b in zip(old, new, strict=True)) else None

        if isinstance(value, list | tuple | set | frozenset):
            if new := changed(value):
                return getattr(value, "_make", type(value))(new)
        elif isinstance(value, dict):
            if new := changed(value.items()):
                (value := copy.copy(value)).clear()
                value.update(new)
        elif isinstance(value, weakref.ref):
            if isinstance(value(), nn.Module) and (new := changed([value()], False)):
                return weakref.ref(*new)
        elif isinstance(value, types.MethodType):
            if new := changed([value.__func__, value.__self__]):
                return types.MethodType(*new)
        elif isinstance(value, functools.partial):
            if new := changed([value.func, value.args, value.keywords]):
                return functools.partial(new[0], *new[1], **new[2])
        elif isinstance(value, types.FunctionType):
            if new := changed(self._variables(value), False):
                return self._function(value, *new)
        elif into_objects and not isinstance(value, type | types.ModuleType):
            # One object deep: any further, and a hook could drag a whole trainer along.
            state = getattr(value, "__dict__", {})
            if new := changed(state.items(), False):
                vars(value := copy.copy(value)).update(new)
        return value

    def _view(self, tensor: Tensor) -> Tensor:
        base = _base_of(tensor)
        if base is None or id(base) not in self._replacements:
            return tensor
        new = self._visit(base, (), False)
        offset = tensor.storage_offset() - base.storage_offset() + new.storage_offset()
        return new.as_strided(tensor.shape, tensor.stride(), offset)

    @staticmethod
    def _variables(function: types.FunctionType) -> list[Any]:
        scope = function.__globals__
        return [
            {name: scope[name] for name in _global_names(function.__code__) if name in scope},
            [_contents(cell) for cell in function.__closure__ or ()],
            function.__defaults__,
            function.__kwdefaults__,
        ]

    @staticmethod
    def _function(
        old: types.FunctionType, scope: Any, closure: Any, defaults: Any, keyword_defaults: Any
    ) -> types.FunctionType:
        # Unchanged variables stay shared, so that `nonlocal` and `global` still reach their owner.
        cells = tuple(
            cell if _contents(cell) is value else types.CellType(value)
            for cell, value in zip(old.__closure__ or (), closure, strict=True)
        )
        same = all(old.__globals__[name] is value for name, value in scope.items())
        scope = old.__globals__ if same else old.__globals__ | scope
        new = types.FunctionType(old.__code__, scope, old.__name__, defaults, cells)
        new.__kwdefaults__ = keyword_defaults
        vars(new).update(vars(old))
        return new


class _CopyingResults(TorchFunctionMode):
    """Lets `deepcopy` take computed tensors, such as the weight that pruning leaves on a layer."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not Tensor.__deepcopy__ or args[0].is_leaf:
            return func(*args, **(kwargs or {}))
        tensor, memo = args
        if isinstance(base := _base_of(tensor), nn.Parameter):
            return Redirection(nn.Module(), {id(base): copy.deepcopy(base, memo)})(tensor)
        return tensor.detach().clone()


def copy_model(model: nn.Module, memo: dict[int, Any] | None = None) -> nn.Module:
    """A deep copy whose hooks and closures act on the copy, and report to their old owners."""
    memo = {} if memo is None else memo
    shared = {
        id(hook): hook
        for inner in model.modules()
        for table in _HOOKS
        for hook in getattr(inner, table).values()
        if not isinstance(hook, nn.Module) and not type(hook).__module__.startswith("torch.")
    }
    memo.update(shared)
    with _CopyingResults():
        twin = copy.deepcopy(model, memo)
    redirect = Redirection(twin, {key: new for key, new in memo.items() if key not in shared})
    for inner, key in attributes(twin):
        vars(inner)[key] = redirect(vars(inner)[key])
    return twin
