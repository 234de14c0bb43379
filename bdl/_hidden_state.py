"""What a function can reach besides its arguments: generators of noise, counters and lists."""

import collections
import contextlib
import cProfile
import gc
import itertools
import operator
import os
import random
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch

_MOST_OBJECTS = 20_000
_MOST_CHILDREN = 1_000
_MOST_BYTES = 2**16
# These fill caches whenever they are read, and hold no generator.
_OPAQUE = {"logging", "matplotlib", "pandas", "polars", "pyarrow", "weakref", "xarray"}
_LIBRARIES = sys.stdlib_module_names | _OPAQUE | {"bdl", "numpy", "pyro", "scipy", "torch"}
_PLAIN = (str, bytes, int, float, type(None))


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _named(namespace: dict[str, Any], names: set[str], depth: int = 3) -> Iterator[Any]:
    """The values under `names`, also inside the user's modules, as in `helpers.rng`."""
    for name in sorted(names & namespace.keys()):
        if not isinstance(value := namespace[name], ModuleType):
            yield value
        elif depth and _package(value.__name__) not in _LIBRARIES:
            yield from _named(vars(value), names, depth - 1)


def _children(item: Any) -> list[Any]:
    if isinstance(item, FunctionType):
        own = [*(item.__closure__ or ()), item.__defaults__, item.__kwdefaults__, vars(item)]
        if _package(item.__globals__.get("__name__")) in _LIBRARIES:
            return own
        return [*own, *_named(item.__globals__, _names_in(item.__code__))]
    if isinstance(item, type):
        is_library = _package(item.__module__) in _LIBRARIES
        return [] if is_library else [*vars(item).values(), *item.__bases__]
    is_leaf = isinstance(item, ModuleType | FrameType | torch.Tensor | np.ndarray)
    return [] if is_leaf or _package(type(item).__module__) in _OPAQUE else gc.get_referents(item)


def _contents(item: Any) -> Any:
    """What an object keeps in C, where its children do not show a change."""
    if isinstance(item, torch.Tensor):
        return None if item.is_inference() else item._version
    if isinstance(item, np.ndarray):
        return item.tobytes() if item.nbytes <= _MOST_BYTES else None
    if isinstance(item, itertools.count):
        return repr(item)
    is_builtin_iterator = type(item).__module__ == "builtins" and isinstance(item, Iterator)
    return operator.length_hint(item) if is_builtin_iterator else None


def _accessors(item: Any) -> tuple[Callable[[], Any], Callable[[Any], Any]] | None:
    """How to read and how to set the state of a generator."""
    if isinstance(item, np.random.Generator):
        item = item.bit_generator
    if isinstance(item, np.random.BitGenerator):
        return lambda: item.state, lambda state: setattr(item, "state", state)
    if isinstance(item, np.random.RandomState) or item is np.random:
        return lambda: item.get_state(legacy=False), item.set_state
    has_state = isinstance(item, random.Random) and not isinstance(item, random.SystemRandom)
    if has_state or item is random:
        return item.getstate, item.setstate
    if isinstance(item, torch.Generator):
        return lambda: item.get_state().numpy(), lambda state: item.set_state(torch.tensor(state))
    return None


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return all(_is_same(first[key], second[key]) for key in first)
    return np.array_equal(first, second) if isinstance(first, np.ndarray) else first == second


class HiddenState:
    """A snapshot of the objects that `function` names or closes over, and of the global noise."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._generators: list[tuple[Callable[[], Any], Callable[[Any], Any], Any]] = []
        self._objects: list[tuple[Any, list[Any], Any]] = []
        queue: collections.deque[Any] = collections.deque([np.random, random, function])
        seen = {id(torch.default_generator)}
        while queue and len(seen) < _MOST_OBJECTS:
            if isinstance(item := queue.popleft(), _PLAIN) or id(item) in seen:
                continue
            seen.add(id(item))
            if accessors := _accessors(item):
                self._generators.append((*accessors, accessors[0]()))
            else:
                children = _children(item)
                self._objects.append((item, children, _contents(item)))
                queue.extend(children[:_MOST_CHILDREN])

    def noise_was_drawn(self) -> bool:
        return not all(_is_same(read(), state) for read, _, state in self._generators)

    def objects_changed(self) -> bool:
        return any(
            _contents(item) != contents or list(map(id, _children(item))) != list(map(id, children))
            for item, children, contents in self._objects
        )

    def restore_generators(self) -> None:
        for _, write, state in self._generators:
            write(state)


@contextlib.contextmanager
def entropy_requests() -> Iterator[list[str]]:
    """Note each request for the system's entropy, which is how a fresh generator seeds itself."""
    requests: list[str] = []

    def note(frame: FrameType, event: str, callee: Any) -> None:
        is_seeding = event == "call" and frame.f_code is random.Random.seed.__code__
        if callee is os.urandom or (is_seeding and frame.f_locals.get("a") is None):
            requests.append(frame.f_code.co_name)

    previous: Any = sys.getprofile()
    if not (previous is None or isinstance(previous, cProfile.Profile)):
        yield requests  # a profiler of another kind might not be put back as it was
        return
    sys.setprofile(note)
    try:
        yield requests
    finally:
        sys.setprofile(None)
        if previous is not None:
            previous.enable()
