"""Hands a rule's own source to Triton's compiler, so that no rule is written twice."""

import functools
import types
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from bdl.optim import _rules


@triton.jit
def _sqrt(value: tl.tensor) -> tl.tensor:
    return tl.sqrt(value)


def _translated(value: Any) -> Any:
    if isinstance(value, int | float):
        return tl.constexpr(value)
    return translate(value) if isinstance(value, types.FunctionType) else value


@functools.cache
def translate(function: Callable[..., Any]) -> Any:
    """`function`, and those that it calls, as Triton functions. The originals are left alone.

    Triton keys its cache on the source of them all, so an edited rule is compiled again.
    """
    if function is _rules.sqrt:
        return _sqrt
    code, scope = function.__code__, function.__globals__
    # Triton evaluates the annotations, and refuses any name in them that is not one of its own.
    names = {name: value if name[:2] == "__" else tl.tensor for name, value in scope.items()}
    names |= {name: _translated(scope[name]) for name in code.co_names if name in scope}
    names["tl"] = tl  # the interpreter looks for it
    twin = types.FunctionType(code, names, function.__name__, None, function.__closure__)
    return triton.jit(twin)
