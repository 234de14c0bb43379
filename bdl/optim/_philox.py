"""The noise of `_normals`, in loops that LLVM vectorises.

A call into libm would stop that, hence the polynomials. The casts keep numba from widening to 64
bits.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from bdl.optim._normals import (
    BLOCK,
    COSINE,
    KEY_INCREMENTS,
    LOG_FOUR,
    LOGARITHM,
    MULTIPLIERS,
    ROOT_HALF_BITS,
    ROUNDS,
    SINE,
)

_PAIRS, _COUNTERS = BLOCK // 2, BLOCK // 4
RUN = 64  # pairs that are made together, in whole vectors

f32, i32, u32, u64 = np.float32, np.int32, np.uint32, np.uint64
_M0, _M1 = map(u64, MULTIPLIERS)
_W0, _W1 = map(u32, KEY_INCREMENTS)
_L0, _L1, _L2 = map(f32, LOGARITHM)
_S0, _S1, _S2, _S3 = map(f32, SINE)
_C0, _C1, _C2, _C3 = map(f32, COSINE)
_inlined = register_jitable(error_model="numpy", fastmath={"contract"}, forceinline=True)


@_inlined
def philox(c0: Any, c1: Any, c2: Any, c3: Any, k0: Any, k1: Any) -> tuple[Any, Any]:
    """The four output words as two: (c0 << 32 | c1, c2 << 32 | c3), which saves repacking lanes."""
    for _ in range(ROUNDS - 1):
        first, second = u64(c0) * _M0, u64(c2) * _M1
        c0, c1 = u32(u32(second >> u64(32)) ^ c1 ^ k0), u32(second)
        c2, c3 = u32(u32(first >> u64(32)) ^ c3 ^ k1), u32(first)
        k0, k1 = u32(k0 + _W0), u32(k1 + _W1)
    return u64(c2) * _M1 ^ u64(c1 ^ k0) << u64(32), u64(c0) * _M0 ^ u64(c3 ^ k1) << u64(32)


@_inlined
def _radius(bits: Any) -> Any:
    """√(-2 log u) for u = (bits + ½) / 2³²."""
    raw = f32(f32(bits) + f32(0.5)).view(i32)
    # Split into 2^exponent · mantissa with the mantissa in [√½, √2), where the series is short.
    exponent = i32(i32(raw - i32(ROOT_HALF_BITS)) >> i32(23))
    mantissa = i32(raw - i32(exponent << i32(23))).view(f32)
    z = (mantissa - f32(1)) / (mantissa + f32(1))
    zz = z * z
    series = _L0 + zz * (_L1 + zz * _L2)
    return np.sqrt(f32(i32(i32(32) - exponent)) * f32(LOG_FOUR) - z * series)


@_inlined
def normal_pair(radius_bits: Any, angle_bits: Any) -> tuple[Any, Any]:
    # The upper 31 bits give an angle in the right half-plane, and the lowest mirrors it.
    t = f32(i32(angle_bits | u32(1))) * f32(1 / 2**31)  # in quarter turns
    tt = t * t
    sine = t * (_S0 + tt * (_S1 + tt * (_S2 + tt * _S3)))
    cosine = _C0 + tt * (_C1 + tt * (_C2 + tt * _C3))
    mirrored = u32(f32(cosine).view(u32) ^ u32(angle_bits << u32(31))).view(f32)
    radius = _radius(radius_bits)
    return radius * sine, radius * mirrored


@_inlined
def fill_bits(out: Any, key: int, stream: int, block: int, size: int) -> int:
    """Write the bits for a block's first `size` elements. Return how many runs they make."""
    k0, k1 = u32(key), u32(key >> 32)
    first = u32(block * _COUNTERS)
    c1, c2 = u32(stream), u32(stream >> 32)
    words = out.view(np.uint64)
    runs = min(size + RUN - 1, _PAIRS) // RUN  # a small tensor needs only a few
    for i in range(u64(runs * (RUN // 2))):
        counter = u32(first + u32(i))
        words[i], words[i + u64(_COUNTERS)] = philox(counter, c1, c2, u32(0), k0, k1)
    return runs


@_inlined
def make_normal(out: Any, run: int) -> None:
    """Turn one run of a block's bits into normals."""
    for pair in range(RUN):
        i = u64(run * RUN + pair)
        partner = i + u64(_PAIRS)
        out[i], out[partner] = normal_pair(f32(out[i]).view(u32), f32(out[partner]).view(u32))
