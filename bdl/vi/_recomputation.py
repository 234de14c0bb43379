"""Reaches the code that activation checkpointing runs again in the backward pass.

Torch has no hook for that. But whatever can run a model's code later is an object made during the
forward pass: the frame of a non-reentrant checkpoint, or the context of an `autograd.Function`
(reentrant checkpoints, and those that other libraries write). So their constructors are watched,
for as long as a pass lasts.
"""

import contextlib
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import nn
from torch.autograd.function import BackwardCFunction
from torch.utils.checkpoint import _CheckpointFrame

Setting = Callable[[], contextlib.AbstractContextManager[Any]]


class _Thread(threading.local):
    settings: tuple[Setting, ...] = ()


_thread, _lock, _watchers = _Thread(), threading.Lock(), 0
_make_frame = _CheckpointFrame.__init__


def _in_current_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    settings = _thread.settings

    def again(*args: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for setting in settings:
                stack.enter_context(setting())
            return function(*args)

    return again if settings else function


def _watch_frame(frame: Any, *args: Any, **kwargs: Any) -> None:
    _make_frame(frame, *args, **kwargs)
    frame.recompute_fn = _in_current_settings(frame.recompute_fn)


def _watch_context(context: Any) -> None:
    if _thread.settings and not getattr(context._forward_cls, "never_recomputes", False):
        backward = weakref.WeakMethod(context.apply)  # a cycle would keep the graph alive
        context.apply = _in_current_settings(lambda *gradients: backward()(*gradients))  # type: ignore[misc]


def _is_stock(module: nn.Module) -> bool:
    """Whether it is one of torch's own layers, or a plain sequence, and runs no other code."""
    kind = type(module)
    is_layer = kind.__module__.startswith("torch.nn.modules.") and not module._modules
    is_changed = module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
    return (is_layer or kind is nn.Sequential) and not is_changed


def may_recompute(modules: Iterable[nn.Module]) -> bool:
    """False if a model has no code that could set a checkpoint, and so need not be watched.

    To start and end the watch, Python visits every `autograd.Function` that has been defined.
    """
    return bool(nn.modules.module._has_any_global_hook()) or not all(map(_is_stock, modules))


@contextlib.contextmanager
def recomputing_in(setting: Setting) -> Iterator[None]:
    """Any part of the block that the backward pass runs again will run inside `setting()`."""
    global _watchers
    with _lock:
        if (_watchers := _watchers + 1) == 1:
            _CheckpointFrame.__init__ = _watch_frame  # type: ignore[method-assign, assignment]
            BackwardCFunction.__init__ = _watch_context  # type: ignore[method-assign, assignment]
    outer = _thread.settings
    try:
        _thread.settings = (*outer, setting)
        yield
    finally:
        _thread.settings = outer
        with _lock:
            if (_watchers := _watchers - 1) == 0:
                _CheckpointFrame.__init__ = _make_frame  # type: ignore[method-assign]
                del BackwardCFunction.__init__
