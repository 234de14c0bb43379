"""Runs the user's own model on other weights, and gives it back as it was.

The weights are written into the model's own tensors, as `load_state_dict` does. Nothing less is
right for every module: a copy of the model misses closures, and swapped tensors miss views, lists
and caches.
"""

import contextlib
import copy
import functools
import operator
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from bdl._modules import refuse_lazy
from bdl._nested import map_tensors

_LOADING = ("load_state_dict", "_load_from_state_dict", "set_extra_state", "train", "eval")
_SAVING = ("state_dict", "_save_to_state_dict", "get_extra_state")
_HOOK_TABLES = frozenset(name for name in vars(nn.Module()) if "hook" in name)
# What these override leaves the weights alone.
_HARMLESS = ("torch.nn.modules.", "transformers.modeling_utils")


@functools.lru_cache(1024)
def _overrides(kind: type, methods: tuple[str, ...]) -> bool:
    homes = (getattr(getattr(kind, name), "__module__", None) or "" for name in methods)
    return not all(home.startswith(_HARMLESS) for home in homes)


def _customises(module: nn.Module, methods: tuple[str, ...]) -> bool:
    return _overrides(type(module), methods) or not vars(module).keys().isdisjoint(methods)  # type: ignore[arg-type]


def saves_its_own_way(module: nn.Module) -> bool:
    """Whether this module's entries in a state dict may be other than its own tensors."""
    hooks = module._state_dict_hooks or module._state_dict_pre_hooks
    return bool(hooks) or _customises(module, _SAVING)


def _loads_its_own_way(module: nn.Module) -> bool:
    hooks = module._load_state_dict_pre_hooks or module._load_state_dict_post_hooks
    return bool(hooks) or _customises(module, _LOADING) or saves_its_own_way(module)


class _Attributes:
    """The Python attributes of some modules, which hold their modes and their caches."""

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        self._tables: list[tuple[Any, Any]] = []
        for module in modules:
            inner = (
                value
                for name, value in vars(module).items()
                if isinstance(value, dict | list | set) and name not in _HOOK_TABLES
            )
            self._tables += [(table, _contents(table)) for table in (vars(module), *inner)]

    def tensors(self) -> Iterator[Tensor]:
        for _, contents in self._tables:
            values = contents.values() if isinstance(contents, dict) else contents
            yield from (value for value in values if isinstance(value, Tensor))

    def restore(self) -> None:
        for table, contents in self._tables:
            if not _same_objects(table, contents):
                table.clear()
                table.extend(contents) if isinstance(table, list) else table.update(contents)


def _contents(table: Any) -> Any:
    return dict(table) if isinstance(table, dict) else list(table)


def _same_objects(table: Any, contents: Any) -> bool:
    if len(table) != len(contents) or not all(map(operator.is_, table, contents)):
        return False
    return not isinstance(table, dict) or all(map(operator.is_, table.values(), contents.values()))


def _address(tensor: Tensor) -> int | None:
    plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout is torch.strided
    return tensor.untyped_storage().data_ptr() if plain else None


def _is_expanded(tensor: Tensor) -> bool:
    strides = tensor.stride() if tensor.layout is torch.strided else ()
    return any(step == 0 and size > 1 for step, size in zip(strides, tensor.shape, strict=False))


class _Backup:
    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self.memory, self.values = tensor, tensor.data, tensor.detach().clone()
        self.version = None if tensor.is_inference() else tensor._version

    def restore(self) -> None:
        self.tensor.data = self.memory
        # An expanded tensor cannot be written to, so it cannot have changed either.
        if not _is_expanded(self.memory):
            with torch.inference_mode() if self.version is None else torch.no_grad():
                self.memory.copy_(self.values)


class Borrowed:
    """A model that takes one set of weights after another. `borrow` makes it."""

    def __init__(self, model: nn.Module, training: bool) -> None:
        self._model, self._training = model, training
        modules = list(model.modules())
        refuse_lazy(model.parameters())
        self._modes = [(module, module.training) for module in modules]
        self._trainable = [(param, param.requires_grad) for param in model.parameters()]
        self._attributes = _Attributes(modules)
        self._entries = model.state_dict(keep_vars=True)
        self._extra_state = {
            key: _copied(value)
            for key, value in self._entries.items()
            if key.endswith("_extra_state")
        }
        self._special = [module for module in modules if _loads_its_own_way(module)]
        self._backups: dict[int, _Backup] = {}
        self._loaded: dict[int, Tensor] = {}  # what each parameter holds now
        self._addresses = {_address(t) for t in (*model.parameters(), *model.buffers())} - {None}

        # A frozen base is copied only if a sample differs from it, or a module may rewrite it.
        rewritable: list[Tensor] = [t for module in self._special for t in module.parameters()]
        if self._special:
            rewritable += [t for t in self._attributes.tensors() if not isinstance(t, nn.Parameter)]
        tables = (m for m in modules if isinstance(m, nn.Embedding | nn.EmbeddingBag))
        rewritable += [table.weight for table in tables if table.max_norm is not None]
        self._volatile = [self._back_up(t) for t in (*model.buffers(), *rewritable)]
        self._caches: _Attributes | None = None

    def _back_up(self, tensor: Tensor) -> _Backup:
        if id(tensor) not in self._backups:
            self._backups[id(tensor)] = _Backup(tensor)
        return self._backups[id(tensor)]

    def load(self, state: Mapping[str, Any]) -> None:
        """Act as `load_state_dict(state)` and `eval()` would. Missing keys keep their values."""
        in_place = {id(self._entries[key]) for key in state} if not self._special else ()
        for backup in self._volatile:
            self._loaded.pop(id(backup.tensor), None)
            if id(backup.tensor) not in in_place:
                backup.restore()
        if self._special:
            self._load_by_the_modules(state, self._training)
        else:
            self._load_directly(state)
        torch.clear_autocast_cache()  # it holds casts of the weights that were just replaced

    def _load_by_the_modules(self, state: Mapping[str, Any], training: bool) -> None:
        self._attributes.restore()
        whole = copy.copy(self._entries)  # keeps the layers' version numbers
        for key, value in state.items():
            live = self._entries[key]
            if not isinstance(live, nn.Parameter):
                whole[key] = _copied(value)  # a module may keep it, and write to it
            elif self._must_write(live, value):
                whole[key] = value
        # Entering eval mode from training mode is what merges adapters and fills caches.
        _set_mode(self._model, True)
        with torch.no_grad():
            self._model.load_state_dict(whole)
        _set_mode(self._model, training)

    def _load_directly(self, state: Mapping[str, Any]) -> None:
        if self._caches is None:
            _set_mode(self._model, self._training)
            own = (m for m, _ in self._modes if not type(m).__module__.startswith(_HARMLESS))
            self._caches = _Attributes(own)
        self._caches.restore()
        for key, value in state.items():
            live = self._entries[key]
            if self._loaded.get(id(live)) is not value and self._must_write(live, value):
                with torch.inference_mode() if live.is_inference() else torch.no_grad():
                    live.copy_(value)
            self._loaded[id(live)] = value

    def _must_write(self, live: Tensor, value: Tensor) -> bool:
        if id(live) not in self._backups:
            if not live.requires_grad and live.equal(value.to(live)):
                return False
            self._back_up(live)
        return True

    def released(self, value: Any) -> Any:
        """`value`, with tensors that may be kept while other weights are loaded."""
        return map_tensors(lambda t: t.clone() if self._needs_copy(t) else t, value)

    def _needs_copy(self, tensor: Tensor) -> bool:
        if (address := _address(tensor)) is None:
            return False
        # A slice of an activation would keep the whole of it in memory.
        return address in self._addresses or tensor.untyped_storage().nbytes() > 2 * tensor.nbytes

    def give_back(self) -> None:
        try:
            if self._special:  # they may have changed more than their own attributes
                for backup in self._backups.values():
                    backup.restore()
                self._load_by_the_modules(self._extra_state, self._modes[0][1])
        finally:
            self._attributes.restore()
            for module, training in self._modes:
                if module.training != training:
                    module.training = training
            for param, was_trainable in self._trainable:
                if param.requires_grad != was_trainable:
                    param.requires_grad_(was_trainable)
            for backup in self._backups.values():
                backup.restore()
            # The values are as before, so a backward pass that is still to come may go ahead.
            counted = [b for b in self._backups.values() if b.version is not None]
            torch._C._autograd._unsafe_set_version_counter(
                tuple(b.tensor for b in counted), tuple(b.version or 0 for b in counted)
            )
            torch.clear_autocast_cache()


def _copied(value: Any) -> Any:
    return map_tensors(lambda tensor: tensor.detach().clone(), value)


def _set_mode(model: nn.Module, training: bool) -> None:
    try:
        model.train() if training else model.eval()
    except NotImplementedError:  # an exported program has one mode
        for module in model.modules():
            module.training = training
    for module in model.modules():
        # Without gradients it would zero the padded positions, which it did not do in training.
        if isinstance(module, nn.TransformerEncoder):
            module.use_nested_tensor = False


@contextlib.contextmanager
def borrow(model: nn.Module, *, training: bool = False) -> Iterator[Borrowed]:
    borrowed = Borrowed(model, training)
    try:
        yield borrowed
    finally:
        borrowed.give_back()
