"""Turns the torch operations that a function runs into a graph."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from bdl._inference.tracing._simplifying import simplify
from bdl._inference.tracing._trace import Trace
from bdl._inference.tracing._watching import watch

__all__ = ["Trace", "trace"]


def trace(function: Callable[..., Any], *inputs: Tensor) -> Trace:
    """The graph of a pure function whose operations do not depend on its inputs' values."""
    simplify(traced := watch(function, inputs))
    return traced
