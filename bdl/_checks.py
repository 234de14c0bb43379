"""Argument checks. Each returns a plain Python value, which any checkpoint can hold."""

import math
import operator
from typing import Any


def finite(name: str, value: Any) -> float:
    try:
        if isinstance(value, str | bool):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{name} must be a number, got {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {value!r}")
    return number


def positive(name: str, value: Any) -> float:
    if (number := finite(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}")
    return number


def non_negative(name: str, value: Any) -> float:
    if (number := finite(name, value)) < 0:
        raise ValueError(f"{name} must be zero or positive, got {value!r}")
    return number


def fraction(name: str, value: Any) -> float:
    if not 0 <= (number := finite(name, value)) < 1:
        raise ValueError(f"{name} must be at least 0 and below 1, got {value!r}")
    return number


def proportion(name: str, value: Any) -> float:
    if not 0 < (number := finite(name, value)) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value!r}")
    return number


def integer(name: str, value: Any, minimum: int | None = None) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, got {value!r}") from None
    if minimum is not None and number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value!r}")
    return number


def optional_count(name: str, value: Any) -> int | None:
    return None if value is None else integer(name, value, 1)


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return str(value)


def prior_mean(name: str, value: Any) -> str | None:
    """`"initial"`, or `None` for a prior that is centred on zero."""
    if value is None or (isinstance(value, int | float) and value == 0):
        return None
    if not (isinstance(value, str) and value == "initial"):
        raise ValueError(f'{name} must be "initial", or None for zero, got {value!r}')
    return "initial"


def version(what: str, found: Any, newest: int) -> None:
    if str(found) not in map(str, range(1, newest + 1)):
        raise ValueError(
            f"{what} has format version {found}, and this bdl reads up to {newest}: upgrade bdl"
        )
