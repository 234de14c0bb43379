"""Turns the torch operations that a function runs into a graph."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from bdl._inference.tracing._simplifying import simplify
from bdl._inference.tracing._trace import Trace, Untraceable, guard
from bdl._inference.tracing._watching import watch

__all__ = ["Trace", "Untraceable", "guard", "trace"]


def trace(function: Callable[..., Any], *inputs: Tensor) -> Trace:
    """The graph of a pure function. Each branch that it takes on its inputs becomes a `guard`."""
    simplify(traced := watch(function, inputs))
    return traced
