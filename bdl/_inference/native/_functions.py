"""Elementary functions of a `Scalar`, with torch's results at zero, infinity and NaN.

The C library takes one number at a time, so a long loop gets exp and log as polynomials.
"""

import math
from collections.abc import Sequence

import torch

from bdl._inference.native._code import Operand, Scalar, where

LONG_LOOP = 16
SIMPLE_POWERS = {sign * size for sign in (1, -1) for size in (0, 0.5, 1, 2, 3, 4)}
_LOG_2 = math.log(2)
# A whole multiple of the first is exact in float32, and the second is the rest of log 2.
_LOG_2_HIGH, _LOG_2_LOW = 355 / 512, -2.1219444005469058e-4
# For each type: the integer of its size, the bits of its mantissa, and the bias of its exponent.
_FORMATS = {torch.float32: (torch.int32, 23, 127), torch.float64: (torch.int64, 52, 1023)}


def from_c(name: str, x: Scalar, *others: Operand) -> Scalar:
    """A function of the C library, computed in float64."""
    arguments = (x.code.scalar(value, torch.float64) for value in (x, *others))
    return x.code.call(f"bdl.{name}", *arguments).to(x.dtype)


def intrinsic(name: str, x: Scalar, *others: Operand) -> Scalar:
    kind = "f" if x.dtype.is_floating_point else "i"
    return x.code.call(f"llvm.{name}.{kind}{8 * x.dtype.itemsize}", x, *map(x.like, others))


def is_nan(x: Scalar) -> Scalar:
    return x.differs(x)


def magnitude(x: Scalar) -> Scalar:
    return intrinsic("fabs", x) if x.dtype.is_floating_point else where(x < 0, -x, x)


def sqrt(x: Scalar) -> Scalar:
    return intrinsic("sqrt", x)


def larger(x: Scalar, y: Operand) -> Scalar:
    return where((x > y) | is_nan(x), x, y)


def smaller(x: Scalar, y: Operand) -> Scalar:
    return where((x < y) | is_nan(x), x, y)


def polynomial(x: Scalar, coefficients: Sequence[float]) -> Scalar:
    """The coefficients run from the highest power down."""
    total = x.like(coefficients[0])
    for coefficient in coefficients[1:]:
        total = total.times_unrounded(x).plus_unrounded(coefficient)
    return total


def _small_expm1(x: Scalar) -> Scalar:
    """For |x| up to log(2) / 2."""
    degree = 7 if x.dtype is torch.float32 else 13
    return x * polynomial(x, [1 / math.factorial(power) for power in range(degree, 0, -1)])


def exp(x: Scalar) -> Scalar:
    if x.code.lanes < LONG_LOOP:
        return from_c("exp", x)
    whole, bits, bias = _FORMATS[x.dtype]
    limit = (bias + bits + 2) * _LOG_2  # beyond it the result is 0 or infinite
    x = smaller(larger(x, -limit), limit)
    rounder = 1.5 * 2.0**bits
    twos = (x * (1 / _LOG_2) + rounder) - rounder
    result = 1 + _small_expm1(x - twos * _LOG_2_HIGH - twos * _LOG_2_LOW)
    # In two factors, since 2^twos alone may lie outside the type's range.
    half = (count := twos.to(torch.int32)) >> 1
    for part in (half, count - half):
        result = result * ((part + bias).to(whole) << bits).bits_as(x.dtype)
    return result


def expm1(x: Scalar) -> Scalar:
    if x.code.lanes < LONG_LOOP:
        return from_c("expm1", x)
    return where(magnitude(x) < _LOG_2 / 2, _small_expm1(x), exp(x) - 1)


def log(x: Scalar) -> Scalar:
    if x.code.lanes < LONG_LOOP:
        return from_c("log", x)
    whole, bits, _ = _FORMATS[x.dtype]
    is_denormal = x < torch.finfo(x.dtype).tiny
    raw = where(is_denormal, x * 2.0**bits, x).bits_as(whole)
    count = (raw - x.like(math.sqrt(0.5)).bits_as(whole)) >> bits
    mantissa = (raw - (count << bits)).bits_as(x.dtype)  # from √½ to √2
    twos = count.to(torch.int32).to(x.dtype) - where(is_denormal, x.like(bits), 0)
    z, degree = (mantissa - 1) / (mantissa + 1), 9 if x.dtype is torch.float32 else 21
    series = (z + z) * polynomial(z * z, [1 / power for power in range(degree, 0, -2)])
    edge = where(x.equals(0), -math.inf, where(x < 0, math.nan, x))
    return where((x > 0) & (x < math.inf), twos * _LOG_2 + series, edge)


def log1p(x: Scalar) -> Scalar:
    if x.code.lanes < LONG_LOOP:
        return from_c("log1p", x)
    rounded = 1 + x
    lost = where((rounded > 0) & (rounded < math.inf), (x - (rounded - 1)) / rounded, 0)
    return log(rounded) + lost


def tanh(x: Scalar) -> Scalar:
    change = expm1(2 * smaller(x, 20))
    return change / (change + 2)


def sigmoid(x: Scalar) -> Scalar:
    return 1 / (1 + exp(-x))


def log_sigmoid(x: Scalar) -> Scalar:
    return smaller(x, 0) - log1p(exp(-magnitude(x)))


def log_add_exp(x: Scalar, y: Scalar) -> Scalar:
    gap = where(x.equals(y), 0, magnitude(x - y))  # two equal infinities have no difference
    return larger(x, y) + log1p(exp(-gap))


def power(x: Scalar, exponent: Operand) -> Scalar:
    if isinstance(exponent, Scalar) or exponent not in SIMPLE_POWERS:
        return from_c("pow", x, exponent)
    if exponent < 0:
        return 1 / power(x, -exponent)
    return sqrt(x) if exponent == 0.5 else math.prod([x] * int(exponent), start=x.like(1))


def log_normal_cdf(value: Scalar) -> Scalar:
    x = value.to(torch.float64)
    tail = from_c("erfc", magnitude(x) / math.sqrt(2)) / 2
    series = polynomial(1 / (x * x), (10395, -945, 105, -15, 3, -1, 1))
    far = log(series / -x) - (x * x + math.log(2 * math.pi)) / 2  # erfc underflows out there
    return where(x < -30, far, where(x < 0, log(tail), log1p(-tail))).to(value.dtype)


def _inverse_erf(size: Scalar, tail: Scalar) -> Scalar:
    """The x at which erf is `size` and erfc is `tail`. Only the smaller of the two is exact."""
    # Halley's method, from a start that is within 0.003 (Abramowitz and Stegun, 26.2.22).
    t = sqrt(-2 * log(tail / 2))
    far = t - polynomial(t, (0.27061, 2.30753)) / polynomial(t, (0.04481, 0.99229, 1))
    x = where(size < 0.1, size * (math.sqrt(math.pi) / 2), far / math.sqrt(2))
    for _ in range(3):
        excess = where(size < 0.5, from_c("erf", x) - size, tail - from_c("erfc", x))
        step = excess / exp(-x * x) * (math.sqrt(math.pi) / 2)
        x = x - step / (1 + x * step)
    return where(tail.equals(0), math.inf, x)


def erfinv(value: Scalar) -> Scalar:
    size = magnitude(y := value.to(torch.float64))
    return intrinsic("copysign", _inverse_erf(size, 1 - size), y).to(value.dtype)


def normal_quantile(value: Scalar) -> Scalar:
    y = 2 * (p := value.to(torch.float64)) - 1
    x = _inverse_erf(magnitude(y), 2 * smaller(p, 1 - p))
    return intrinsic("copysign", math.sqrt(2) * x, y).to(value.dtype)
