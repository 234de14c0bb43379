"""The table from ATen's operations to the functions that compile them."""

from collections.abc import Callable
from typing import Any

Rule = Callable[..., Any]
_RULES: dict[str, Rule] = {}
_PLAIN_OVERLOADS = "default", "Tensor", "Scalar"


def rule(names: str) -> Callable[[Rule], Rule]:
    """Register a function for operations such as `"sum.dim_IntList"`, separated by spaces.

    A name without an overload stands for the plain ones. The function is given the program, the
    result that torch gave when the operation was traced, and then the operation's arguments.
    torch leaves out those that have their default values, so the function needs the same ones.
    """

    def register(function: Rule) -> Rule:
        for name in names.split():
            overloads = [name] if "." in name else [f"{name}.{o}" for o in _PLAIN_OVERLOADS]
            _RULES.update(dict.fromkeys(overloads, function))
        return function

    return register


def rule_for(operation: Any) -> Rule | None:
    namespace, _, name = str(operation).partition(".")
    return _RULES.get(name) if namespace == "aten" else None
