"""Elementary functions of strips, accurate to a few roundings. They all pass NaN on.

A call into libm would take one lane at a time.
"""

import math
from typing import Any

import numpy as np

from bdl.sampling._mlp._vectors import (
    by_precision,
    exponent_field,
    if_less,
    inlined,
    mantissa_to_exponent,
    polynomial,
)

_LOG_2 = math.log(2)
_LOG_2_HIGH, _LOG_2_LOW = 355 / 512, -2.1219444005469058e-4  # multiples of the first are exact
_ROOT_2 = math.sqrt(2)
_TAIL_END = 8.5  # the normal's mass beyond it is 1e-17
_TAIL_SCALE = 4.0


def _tail_series(degree: int) -> tuple[float, ...]:
    """Φ(-x)·exp(x²/2) as a polynomial in (x - scale) / (x + scale), for x from 0 to the end."""

    def scaled_tail(t: float) -> float:
        x = _TAIL_SCALE * (1 + t) / (1 - t)
        return math.erfc(x / _ROOT_2) / 2 * math.exp(x * x / 2)

    domain = -1, (_TAIL_END - _TAIL_SCALE) / (_TAIL_END + _TAIL_SCALE)
    series = np.polynomial.Chebyshev.interpolate(np.vectorize(scaled_tail), degree, domain)
    return tuple(series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())


# Each series has a short form for float32 and a long one for float64.
_EXPM1 = tuple(1 / math.factorial(power) for power in range(13, 0, -1))
_ATANH = tuple(1 / power for power in range(21, 0, -2))
_SHORT_EXPM1, _SHORT_ATANH = _EXPM1[-7:], _ATANH[-5:]
_SHORT_TAIL, _TAIL = _tail_series(8), _tail_series(18)


@inlined
def at_least(x: Any, low: Any) -> Any:
    return if_less(x, low, low, x)


@inlined
def magnitude(x: Any) -> Any:
    return at_least(x, 0.0 - x)


@inlined
def _bias(x: Any) -> float:
    return by_precision(x, 127.0, 1023.0)


@inlined
def _rounder(x: Any) -> float:
    """Adding it rounds a number, and leaves the exponent field of 2^number in the lowest bits."""
    return by_precision(x, 1.5 * 2**23, 1.5 * 2**52) + _bias(x)


@inlined
def _exp_parts(x: Any) -> tuple[Any, Any]:
    """A power of two and a small rest with exp(x) = power · (1 + rest)."""
    low, high = -_bias(x) * _LOG_2, (_bias(x) + 1) * _LOG_2  # the power is then 0 or infinite
    x = at_least(if_less(high, x, high, x), low)
    rounded = x * (1 / _LOG_2) + _rounder(x)
    twos = rounded - _rounder(x)
    x = x - twos * _LOG_2_HIGH - twos * _LOG_2_LOW
    return mantissa_to_exponent(rounded), x * polynomial(x, by_precision(x, _SHORT_EXPM1, _EXPM1))


@inlined
def exp(x: Any) -> Any:
    power, rest = _exp_parts(x)
    return power * (1.0 + rest)


@inlined
def expm1(x: Any) -> Any:
    power, rest = _exp_parts(x)
    return power * rest + (power - 1.0)


@inlined
def exp_or_zero(x: Any) -> Any:
    """exp(x), or 0 where it is lost beside 1. Products of tiny numbers are denormal, and slow."""
    return exp(if_less(x, by_precision(x, -25.0, -150.0), -math.inf, x))


@inlined
def log(x: Any) -> Any:
    """For finite x from 1 upwards."""
    twos = exponent_field(x * _ROOT_2) - _bias(x)
    mantissa = x * mantissa_to_exponent(_rounder(x) - twos)  # from √½ to √2
    z = (mantissa - 1.0) / (mantissa + 1.0)
    return twos * _LOG_2 + (z + z) * polynomial(z * z, by_precision(x, _SHORT_ATANH, _ATANH))


@inlined
def tanh(x: Any) -> Any:
    change = expm1(2.0 * if_less(20.0, x, 20.0, x))
    return change / (change + 2.0)


@inlined
def sigmoid(x: Any) -> tuple[Any, Any]:
    """σ(x) and σ(-x), since 1 - σ(x) would lose the digits of a small one."""
    odds = exp_or_zero(0.0 - magnitude(x))
    large = 1.0 / (1.0 + odds)
    small = odds * large
    return if_less(x, 0.0, small, large), if_less(x, 0.0, large, small)


@inlined
def normal_cdf_and_density(x: Any) -> tuple[Any, Any]:
    bell, distance = exp_or_zero(-0.5 * x * x), magnitude(x)
    distance = if_less(_TAIL_END, distance, _TAIL_END, distance)
    t = (distance - _TAIL_SCALE) / (distance + _TAIL_SCALE)
    tail = bell * polynomial(t, by_precision(x, _SHORT_TAIL, _TAIL))
    return if_less(x, 0.0, tail, 1.0 - tail), bell * (1 / math.sqrt(2 * math.pi))
