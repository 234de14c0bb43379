"""The noise of `bdl.optim._normals`, for a Triton kernel."""

import triton
import triton.language as tl

from bdl.optim import _normals

BLOCK = tl.constexpr(_normals.BLOCK)
_ROUNDS = tl.constexpr(_normals.ROUNDS)
_L0, _L1, _L2 = map(tl.constexpr, _normals.LOGARITHM)
_S0, _S1, _S2, _S3 = map(tl.constexpr, _normals.SINE)
_C0, _C1, _C2, _C3 = map(tl.constexpr, _normals.COSINE)
_ROOT_HALF_BITS, _LOG_FOUR = tl.constexpr(_normals.ROOT_HALF_BITS), tl.constexpr(_normals.LOG_FOUR)


@triton.jit
def _radius(bits: tl.tensor) -> tl.tensor:
    """√(-2 log u) for u = (bits + ½) / 2³². The GPU's own logarithm is too coarse near u = 1."""
    raw = (bits.to(tl.float32) + 0.5).to(tl.int32, bitcast=True)
    exponent = (raw - _ROOT_HALF_BITS) >> 23
    mantissa = (raw - (exponent << 23)).to(tl.float32, bitcast=True)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    zz = z * z
    return tl.sqrt((32 - exponent).to(tl.float32) * _LOG_FOUR - z * (_L0 + zz * (_L1 + zz * _L2)))


@triton.jit
def normals(key: tl.tensor, stream: tl.tensor, block: tl.tensor) -> tl.tensor:
    """The noise of one block of a tensor, in float32."""
    counters = (block.to(tl.int64) * (BLOCK // 4) + tl.arange(0, BLOCK // 4)).to(tl.uint32)
    zero = counters ^ counters
    low, high = zero | stream.to(tl.uint32), zero | (stream >> 32).to(tl.uint32)
    c0, c1, c2, c3 = tl.philox(key.to(tl.int64), counters, low, high, zero, _ROUNDS)
    radius, angle_bits = _radius(tl.interleave(c1, c0)), tl.interleave(c3, c2)
    t = (angle_bits | 1).to(tl.int32, bitcast=True).to(tl.float32) * (1 / 2**31)
    tt = t * t
    sine = t * (_S0 + tt * (_S1 + tt * (_S2 + tt * _S3)))
    cosine = _C0 + tt * (_C1 + tt * (_C2 + tt * _C3))
    cosine = tl.where((angle_bits & 1) == 1, -cosine, cosine)
    return tl.reshape(tl.trans(tl.join(radius * sine, radius * cosine)), [BLOCK])
