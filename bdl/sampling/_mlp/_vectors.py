"""Gives numba a strip, which is a few SIMD vectors held in registers.

Strips take `+`, `-`, `*` and `/` with each other and with numbers, which get the strip's precision.
The vectors are LLVM's generic ones, so any processor can run them. LLVM may fuse a product with a
sum, but may neither reorder sums nor assume that values are finite.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_jitable,
    register_model,
    type_callable,
)

from bdl.sampling._mlp._format import STRIP, VECTOR_BYTES

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
compiled = register_jitable(**_OPTIONS)
inlined = register_jitable(forceinline=True, **_OPTIONS)

_FUSABLE = ("contract",)
_INDEX = ir.IntType(32)


class Strip(types.Type):
    def __init__(self, dtype: Any) -> None:
        super().__init__(f"Strip({dtype})")
        self.dtype = dtype

    @property
    def vector(self) -> Any:
        element = ir.FloatType() if self.dtype == types.float32 else ir.DoubleType()
        return ir.VectorType(element, 8 * VECTOR_BYTES // self.dtype.bitwidth)


@register_model(Strip)
class _StripModel(models.PrimitiveModel):
    def __init__(self, manager: Any, strip: Strip) -> None:
        super().__init__(manager, strip, ir.ArrayType(strip.vector, STRIP))


def _strip_among(kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Strip)), None)


def _vectors(context: Any, builder: Any, value: Any, kind: Any, strip: Strip) -> list[Any]:
    """A strip's vectors, or those of a number that is repeated in every lane."""
    if isinstance(kind, Strip):
        return [builder.extract_value(value, i) for i in range(STRIP)]
    number = context.cast(builder, value, kind, strip.dtype)
    first = builder.insert_element(strip.vector(None), number, _INDEX(0))
    lane_zero = ir.VectorType(_INDEX, strip.vector.count)(None)
    return [builder.shuffle_vector(first, first, lane_zero)] * STRIP


def _lanewise(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Generates code that applies `operation(builder, *vectors)` along strips and numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        typed = zip(args, signature.args, strict=True)
        operands = [_vectors(context, builder, *pair, signature.return_type) for pair in typed]
        results = [operation(builder, *vectors) for vectors in zip(*operands, strict=True)]
        return cgutils.pack_array(builder, results)

    return generate


def _define_operator(function: Any, instruction: str) -> None:
    type_callable(function)(lambda context: lambda a, b: _strip_among((a, b)))
    generate = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSABLE))
    for operands in (Strip, Strip), (Strip, types.Number), (types.Number, Strip):
        lower_builtin(function, *operands)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _chooser(comparison: str) -> Any:
    def choose(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, a, b), then, otherwise)

    @intrinsic
    def chooser(typing_context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return _strip_among((a, b, then, otherwise))(a, b, then, otherwise), _lanewise(choose)

    return chooser


# if_less(a, b, then, otherwise) chooses lane by lane, and takes `otherwise` where a or b is NaN.
if_less, if_equal = _chooser("<"), _chooser("==")


def _shifted(strip: Strip, builder: Any, shift: Any, vector: Any) -> Any:
    """A vector's bits as integers, shifted by the length of the mantissa."""
    integers = ir.VectorType(ir.IntType(strip.dtype.bitwidth), strip.vector.count)
    length = np.finfo(strip.dtype.name).nmant
    return shift(builder.bitcast(vector, integers), integers([length] * integers.count))


@intrinsic
def mantissa_to_exponent(typing_context: Any, x: Any) -> Any:
    """The numbers whose exponent fields are the lowest bits of x."""
    return x(x), _lanewise(lambda b, vector: b.bitcast(_shifted(x, b, b.shl, vector), x.vector))


@intrinsic
def exponent_field(typing_context: Any, x: Any) -> Any:
    """The biased exponents of positive numbers."""
    return x(x), _lanewise(lambda b, vector: b.sitofp(_shifted(x, b, b.lshr, vector), x.vector))


@intrinsic
def by_precision(typing_context: Any, like: Any, single: Any, double: Any) -> Any:
    """One of two constants, by the precision of a strip or a pointer."""
    index = 1 if like.dtype == types.float32 else 2
    kinds = like, single, double
    return kinds[index](*kinds), lambda context, builder, signature, args: args[index]


@intrinsic
def polynomial(typing_context: Any, x: Any, coefficients: Any) -> Any:
    """Horner's rule, from a tuple with the highest power first."""

    def horner(builder: Any, vector: Any, result: Any, *rest: Any) -> Any:
        for term in rest:
            product = builder.fmul(result, vector, flags=_FUSABLE)
            result = builder.fadd(product, term, flags=_FUSABLE)
        return result

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = cgutils.unpack_tuple(builder, args[1])
        return _lanewise(horner)(context, builder, x(x, *coefficients), [args[0], *terms])

    return x(x, coefficients), generate


@intrinsic
def lanes(typing_context: Any, pointer: Any) -> Any:
    """How many of the pointer's numbers make a vector."""
    count = Strip(pointer.dtype).vector.count
    return types.intp(pointer), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def zeros_like(typing_context: Any, pointer: Any) -> Any:
    strip = Strip(pointer.dtype)
    return strip(pointer), lambda context, *_: context.get_constant_null(strip)


def _places(builder: Any, strip: Strip, pointer: Any, index: Any, stride: Any = None) -> list[Any]:
    stride = index.type(strip.vector.count) if stride is None else stride
    starts = [builder.add(index, builder.mul(stride, index.type(i))) for i in range(STRIP)]
    return [builder.bitcast(builder.gep(pointer, [i]), strip.vector.as_pointer()) for i in starts]


def _loader(strip: Strip) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _places(builder, strip, *args)
        return cgutils.pack_array(builder, [builder.load(place, align=4) for place in places])

    return generate


@intrinsic
def load(typing_context: Any, pointer: Any, index: Any) -> Any:
    strip = Strip(pointer.dtype)
    return strip(pointer, types.intp), _loader(strip)


@intrinsic
def load_apart(typing_context: Any, pointer: Any, index: Any, stride: Any) -> Any:
    """A strip whose vectors begin `stride` numbers apart."""
    strip = Strip(pointer.dtype)
    return strip(pointer, types.intp, types.intp), _loader(strip)


@intrinsic
def store(typing_context: Any, pointer: Any, index: Any, value: Any) -> Any:
    """Write a strip, or fill the room of one with a number."""
    strip = Strip(pointer.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vectors = _vectors(context, builder, args[2], value, strip)
        for vector, place in zip(vectors, _places(builder, strip, *args[:2]), strict=True):
            builder.store(vector, place, align=4)

    return types.void(pointer, types.intp, value), generate


def _sum_of_lanes(builder: Any, vector: Any) -> Any:
    count = vector.type.count
    while count := count // 2:
        partners = ir.VectorType(_INDEX, vector.type.count)
        partners = partners([lane ^ count for lane in range(partners.count)])
        vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, partners))
    return builder.extract_element(vector, _INDEX(0))


@intrinsic
def total(typing_context: Any, x: Any) -> Any:
    """The sum of a strip, taken in float64."""
    doubles = ir.VectorType(ir.DoubleType(), x.vector.count)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result, *rest = (builder.fpext(v, doubles) for v in cgutils.unpack_tuple(builder, args[0]))
        for vector in rest:
            result = builder.fadd(result, vector)
        return _sum_of_lanes(builder, result)

    return types.float64(x), generate


@intrinsic
def vector_total(typing_context: Any, pointer: Any, index: Any) -> Any:
    """The sum of the one vector that begins at an index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = _places(builder, Strip(pointer.dtype), *args)[0]
        return _sum_of_lanes(builder, builder.load(place, align=4))

    return pointer.dtype(pointer, types.intp), generate
