"""log Γ and its derivative, on which most distributions of counts spend their time.

Both are computed in float64. A negative x is mirrored to 1 - x, a small one is raised by
Γ(x + 1) = x Γ(x), and Stirling's series does the rest.
"""

import math

import torch

from bdl._inference.native import _functions as f
from bdl._inference.native._code import Scalar, where

_SHIFT = 10
_BERNOULLI = {14: 7 / 6, 12: -691 / 2730, 10: 5 / 66, 8: -1 / 30, 6: 1 / 42, 4: -1 / 30, 2: 1 / 6}
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1)]


def _sine(x: Scalar) -> Scalar:
    """For |x| up to π/2."""
    return x * f.polynomial(x * x, _SINE)


def _angle(x: Scalar) -> Scalar:
    """πx, less the nearest multiple of π."""
    return math.pi * where(x > -(2.0**51), x - ((x - 2.0**52) + 2.0**52), 0)


def _raised(x: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The raised argument, the product of the factors that were taken out, and its derivative."""
    x = where(x < 0, 1 - x, x)
    product, slope = x, x.like(1)
    for step in range(1, _SHIFT):
        product, slope = product * (x + step), slope * (x + step) + product
    is_small = x < _SHIFT
    return where(is_small, x + _SHIFT, x), where(is_small, product, 1), where(is_small, slope, 0)


def lgamma(value: Scalar) -> Scalar:
    if value.code.lanes < f.LONG_LOOP:
        return f.from_c("lgamma", value)
    far, product, _ = _raised(x := value.to(torch.float64))
    inverse, weights = 1 / far, [number / (n * (n - 1)) for n, number in _BERNOULLI.items()]
    tail = inverse * f.polynomial(inverse * inverse, weights)
    stirling = (far - 0.5) * (f.log(far) - 1) + (math.log(2 * math.pi) - 1) / 2 + tail
    mirror = where(x < 0, math.pi / f.magnitude(_sine(_angle(x))), 1)
    result = stirling - f.log(product * mirror)
    return where(f.magnitude(x).equals(math.inf), math.inf, where(x < 0, -result, result))


def digamma(value: Scalar) -> Scalar:
    far, product, slope = _raised(x := value.to(torch.float64))
    inverse, weights = 1 / far, [number / n for n, number in _BERNOULLI.items()]
    tail = inverse * (0.5 + inverse * f.polynomial(inverse * inverse, weights))
    angle = _angle(x)
    cotangent = _sine(math.pi / 2 - f.magnitude(angle)) / _sine(angle)
    mirror = where(x < 0, where(angle.equals(0), math.nan, math.pi * cotangent), 0)
    return f.log(far) - tail - slope / product - mirror
