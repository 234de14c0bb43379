"""Operations that work element by element."""

import math
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bdl._inference.native import _functions as f
from bdl._inference.native._arrays import Array, filled
from bdl._inference.native._code import Operand, Scalar, Unsupported, where
from bdl._inference.native._gamma import digamma, lgamma
from bdl._inference.native._program import Program
from bdl._inference.native._reductions import reduced_loss
from bdl._inference.native._rules import rule

Formula = Callable[..., Operand]


def _applied(
    program: Program, formula: Formula, args: Any, dtype: torch.dtype, result: torch.dtype
) -> Array:
    """`formula` of the arguments, where each array among them gives an element in `dtype`."""

    def of_elements(*elements: Scalar) -> Operand:
        typed = (element.to(dtype) for element in elements)
        values = [next(typed) if isinstance(arg, Array) else arg for arg in args]
        if not isinstance(values[0], Scalar):
            values[0] = elements[0].code.scalar(values[0], dtype)
        return formula(*values)

    return program.map(of_elements, *(a for a in args if isinstance(a, Array)), dtype=result)


def _elementwise(names: str, formula: Formula) -> None:
    @rule(names)
    def lower(program: Program, result: Tensor, *args: Any, **options: Any) -> Array:
        return _applied(program, lambda *a: formula(*a, **options), args, *[result.dtype] * 2)


def _test(names: str, formula: Formula) -> None:
    """An operation that gives true or false, and is computed in its arguments' common type."""

    def stand_in(arg: Any) -> Any:
        is_array = isinstance(arg, Array)
        return torch.empty([0][: len(arg.shape)], dtype=arg.dtype) if is_array else arg

    @rule(names)
    def lower(program: Program, _: Tensor, *args: Any) -> Array:
        dtype = torch.result_type(stand_in(args[0]), stand_in(args[-1]))
        return _applied(program, formula, args, dtype, torch.bool)


def _scaled(x: Operand, factor: float) -> Operand:
    return x if factor == 1 else x * factor


def _clamp(x: Scalar, min: Operand | None = None, max: Operand | None = None) -> Scalar:
    x = x if min is None else f.larger(x, min)
    return x if max is None else f.smaller(x, max)


def _nan_to_num(
    x: Scalar, nan: float | None = None, posinf: float | None = None, neginf: float | None = None
) -> Scalar:
    most = torch.finfo(x.dtype).max
    finite = where(x.equals(math.inf), most if posinf is None else posinf, x)
    finite = where(x.equals(-math.inf), -most if neginf is None else neginf, finite)
    return where(f.is_nan(x), nan or 0, finite)


def _times_log(x: Scalar, y: Operand, log: Callable[[Scalar], Scalar]) -> Scalar:
    y = x.like(y)
    return where(x.equals(0) & ~f.is_nan(y), 0, x * log(y))


def _softplus(x: Scalar, beta: float = 1, threshold: float = 20) -> Scalar:
    return where(x * beta > threshold, x, f.log1p(f.exp(x * beta)) / beta)


def _softplus_backward(gradient: Scalar, x: Scalar, beta: float, threshold: float) -> Scalar:
    return where(x * beta > threshold, gradient, gradient * f.sigmoid(x * beta))


def _logit(x: Scalar, eps: float | None = None) -> Scalar:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return f.log(x / (1 - x))


def _logit_backward(gradient: Scalar, x: Scalar, eps: float | None = None) -> Scalar:
    outside = (x < (eps or 0)) | (x > 1 - (eps or 0))
    return where(outside, math.nan if eps is None else 0, gradient / (x * (1 - x)))


def _remainder(x: Scalar, y: Operand) -> Scalar:
    rest = f.from_c("fmod", x, y)
    return where(rest.differs(0) & (rest < 0).differs(x.like(y) < 0), rest + y, rest)


def _in_c(name: str) -> Formula:
    return lambda *values: f.from_c(name, *values)


_FORMULAS: dict[str, Formula] = {
    "add": lambda x, y, alpha=1: x + _scaled(y, alpha),
    "sub": lambda x, y, alpha=1: x - _scaled(y, alpha),
    "rsub": lambda x, y, alpha=1: y - _scaled(x, alpha),
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "reciprocal": lambda x: 1 / x,
    "addcmul": lambda x, y, z, value=1: x + _scaled(y, value) * z,
    "addcdiv": lambda x, y, z, value=1: x + _scaled(y, value) / z,
    "lerp": lambda x, y, weight: x + (y - x) * weight,
    "remainder": _remainder,
    "abs": f.magnitude,
    "sign sgn": lambda x: (x > 0).to(x.dtype) - (x < 0),
    "copysign": lambda x, y: f.intrinsic("copysign", x, y),
    "maximum": f.larger,
    "minimum": f.smaller,
    "fmax": lambda x, y: where((x > y) | f.is_nan(y), x, y),
    "fmin": lambda x, y: where((x < y) | f.is_nan(y), x, y),
    "clamp": _clamp,
    "clamp_min": f.larger,
    "clamp_max": f.smaller,
    "nan_to_num": _nan_to_num,
    "sqrt": f.sqrt,
    "rsqrt": lambda x: 1 / f.sqrt(x),
    "pow.Tensor_Scalar pow.Tensor_Tensor": f.power,
    "exp": f.exp,
    "expm1": f.expm1,
    "log": f.log,
    "log1p": f.log1p,
    "log2": lambda x: f.log(x) / math.log(2),
    "log10": lambda x: f.log(x) / math.log(10),
    "logaddexp": f.log_add_exp,
    "xlogy xlogy.Scalar_Self xlogy.Scalar_Other": lambda x, y: _times_log(x, y, f.log),
    "special_xlog1py special_xlog1py.self_scalar": lambda x, y: _times_log(x, y, f.log1p),
    "digamma": digamma,
    "lgamma": lgamma,
    "special_log_ndtr": f.log_normal_cdf,
    "erfinv": f.erfinv,
    "special_ndtri": f.normal_quantile,
    "sigmoid": f.sigmoid,
    "sigmoid_backward": lambda gradient, y: gradient * (1 - y) * y,
    "log_sigmoid_backward": lambda gradient, x, _: gradient * f.sigmoid(-x),
    "logit": _logit,
    "logit_backward": _logit_backward,
    "tanh": f.tanh,
    "tanh_backward": lambda gradient, y: gradient * (1 - y * y),
    "softplus": _softplus,
    "softplus_backward": _softplus_backward,
    "relu": lambda x: f.larger(x, 0),
    "threshold_backward": lambda gradient, x, threshold: where(x <= threshold, 0, gradient),
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, x * slope),
    "leaky_relu_backward": lambda gradient, x, slope, _: where(x > 0, gradient, gradient * slope),
    "silu": lambda x: x * f.sigmoid(x),
    "bitwise_and logical_and": operator.and_,
    "bitwise_or logical_or": operator.or_,
    "bitwise_xor logical_xor": operator.xor,
    "bitwise_not logical_not": operator.invert,
}
_TRIGONOMETRY = "sin cos tan asin acos atan atan2 sinh cosh asinh acosh atanh hypot"
IN_C = f"{_TRIGONOMETRY} erf erfc exp2 floor ceil trunc fmod".split()
_FORMULAS |= {name: _in_c(name) for name in IN_C}
_FORMULAS["round"] = _in_c("rint")
_TESTS: dict[str, Formula] = {
    "eq": Scalar.equals,
    "ne": Scalar.differs,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "isnan": f.is_nan,
    "isinf": lambda x: f.magnitude(x.to(torch.float64)).equals(math.inf),
    "isposinf": lambda x: x.to(torch.float64).equals(math.inf),
    "isneginf": lambda x: x.to(torch.float64).equals(-math.inf),
}
for _names, _formula in _FORMULAS.items():
    _elementwise(_names, _formula)
for _names, _formula in _TESTS.items():
    _test(_names, _formula)


@rule("pow.Scalar")
def _power_of_number(program: Program, result: Tensor, base: float, x: Array) -> Array:
    def formula(x: Scalar) -> Scalar:
        x = x.to(torch.float64)
        return f.exp(x * math.log(base)) if 0 < base != 1 else f.power(x.like(base), x)

    return program.map(formula, x, dtype=result.dtype)


@rule("where.self")
def _where(program: Program, result: Tensor, test: Array, chosen: Array, other: Array) -> Array:
    def formula(holds: Scalar, x: Scalar, y: Scalar) -> Scalar:
        return where(holds, x.to(result.dtype), y)

    return program.map(formula, test, chosen, other, dtype=result.dtype)


@rule("masked_fill")
def _masked_fill(program: Program, _: Tensor, x: Array, mask: Array, value: Array | float) -> Array:
    if isinstance(value, Array):
        return program.map(lambda x, m, v: where(m, x.like(v), x), x, mask, value)
    return program.map(lambda x, m: where(m, value, x), x, mask)


@rule("_to_copy")
def _converted(program: Program, result: Tensor, x: Array, **_: Any) -> Array:
    if not result.is_cpu:
        raise Unsupported(f"a copy to {result.device}")
    return program.typed(x, result.dtype)


@rule("copy fill.Tensor")
def _copy(program: Program, result: Tensor, _: Array, source: Array, *__: Any) -> Array:
    return program.broadcast(_converted(program, result, source), result.shape)


@rule("log_sigmoid_forward")
def _log_sigmoid(program: Program, results: Any, x: Array) -> tuple[Array, Array]:
    # The second is for the backward pass, which here does without it.
    return program.map(f.log_sigmoid, x), filled(results[1].shape, x.dtype, 0)


@rule("binary_cross_entropy_with_logits")
def _cross_entropy(
    program: Program,
    result: Tensor,
    logits: Array,
    y: Array,
    weight: Array | None = None,
    pos_weight: Array | None = None,
    reduction: int = 1,
) -> Array:
    if weight or pos_weight:
        raise Unsupported("a weighted cross-entropy")
    terms = program.map(lambda x, y: (1 - y) * x - f.log_sigmoid(x), logits, y, dtype=result.dtype)
    return reduced_loss(program, terms, reduction)
