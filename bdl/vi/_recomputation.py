"""Reaches the code that activation checkpointing runs again in the backward pass.

Torch has no hook for that. But whatever can run a model's code later is an object made during the
forward pass: the frame of a non-reentrant checkpoint, or the context of an `autograd.Function`
(reentrant checkpoints, and those that other libraries write). So their constructors are watched,
for as long as a pass lasts.
"""

import contextlib
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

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
