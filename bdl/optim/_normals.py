"""Defines the noise that both kernels make: a pure function of (key, stream, element).

Philox4x32-7 (Salmon et al. 2011) makes the bits and Box-Muller the normals. A tensor is cut into
blocks. Counter j of a block gives four words: words 1 and 3 are the radius and the angle of pair
2j, and words 0 and 2 those of pair 2j + 1. Pair i is elements i and i + BLOCK / 2 of the block.
Values have float32 resolution and reach 6.76 standard deviations.
"""

import numpy as np

BLOCK = 1024
ROUNDS = 7
MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
KEY_INCREMENTS = 0x9E3779B9, 0xBB67AE85

# The kernels use minimax polynomials in t², lowest power first, with errors under 1e-5.
LOGARITHM = 4.00000047, 1.33304438, 0.825931648  # 2·log((1 + t) / (1 - t)) / t
SINE = 1.57079101, -0.645892841, 0.0794343249, -0.00433308206  # sin(t·π/2) / t
COSINE = 0.999993294, -1.23348447, 0.252580137, -0.0190956524  # cos(t·π/2)
ROOT_HALF_BITS = 0x3F3504F3  # of √½ in float32
LOG_FOUR = 1.3862943611198906

_LOW = 2**32 - 1


def reference(key: int, stream: int, size: int) -> np.ndarray:
    """A tensor's noise, slowly and with exact functions, to check a kernel against."""
    c0: np.ndarray = np.arange(-(-size // BLOCK) * BLOCK // 4, dtype=np.uint64)
    c1, c2, c3 = (np.full_like(c0, word) for word in (stream & _LOW, stream >> 32, 0))
    k0, k1 = key & _LOW, key >> 32
    for _ in range(ROUNDS):
        first, second = c0 * MULTIPLIERS[0], c2 * MULTIPLIERS[1]
        c0, c1, c2, c3 = second >> 32 ^ c1 ^ k0, second & _LOW, first >> 32 ^ c3 ^ k1, first & _LOW
        k0, k1 = (k0 + KEY_INCREMENTS[0]) & _LOW, (k1 + KEY_INCREMENTS[1]) & _LOW
    radius_bits, angle_bits = (
        np.stack(words, 1).reshape(-1, BLOCK // 2).astype(np.uint32)
        for words in ((c1, c0), (c3, c2))
    )
    uniform = (radius_bits.astype(np.float32) + np.float32(0.5)).astype(np.float64) / 2**32
    radius = np.sqrt(-2 * np.log(uniform))
    angle = (angle_bits | 1).view(np.int32) * (np.pi / 2**32)
    mirror = np.where(angle_bits & 1, -1, 1)
    pairs = radius * np.sin(angle), radius * np.cos(angle) * mirror
    return np.concatenate(pairs, 1).ravel()[:size]
