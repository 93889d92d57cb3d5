"""Normal random numbers, made in vector registers.

The generator is Doty-Humphrey's SFC64, as in NumPy, run as `LANES` separate streams. Each
64-bit word becomes two normals by the Box-Muller transform: 40 bits set the radius, so the tails
are right out to 7.5σ, and 23 bits set the angle. The arithmetic is single precision.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jetcal.kernels.jit import inline, kernel

LANES = 256
BLOCK = 2 * LANES
WARM_UP = 12

# The padding keeps a lane's three words from sharing a cache set.
STRIDE = LANES + 8

Words = NDArray[np.uint64]
Singles = NDArray[np.float32]

f32, i32, u64 = np.float32, np.int32, np.uint64

_ROOT_HALF_BITS = int(f32(math.sqrt(0.5)).view(i32))
_ANGLE_STEP = math.pi * 2.0**-22
_LOG_SERIES = tuple(f32(2 / n) for n in (9, 7, 5, 3, 1))
_SINE_SERIES = tuple(f32((-1) ** (n // 2) / math.factorial(n)) for n in (11, 9, 7, 5, 3, 1))
_COSINE_SERIES = tuple(f32((-1) ** (n // 2) / math.factorial(n)) for n in range(12, -1, -2))


def seed_lanes(seed: int, *key: int) -> Words:
    """State words a, b and c of every lane, hashed from a seed and a key such as (bin, block)."""
    sequence = np.random.SeedSequence(seed, spawn_key=key)
    return sequence.generate_state(3 * STRIDE, u64).astype(u64, copy=False)


@inline
def _polynomial(coefficients: Any, x: Any) -> Any:
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inline
def _log(x: Any) -> Any:
    """Numba's own logarithm is a library call, which would stop the loop from vectorising."""
    bits = f32(x).view(i32)
    exponent = i32(i32(bits - _ROOT_HALF_BITS) >> 23)
    mantissa = i32(bits - (exponent << 23)).view(f32)
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    return f32(exponent) * f32(math.log(2)) + s * _polynomial(_LOG_SERIES, s * s)


@kernel
def draw_normals(state: Words, step: int, halves: NDArray[np.int32], normals: Singles) -> None:
    """Advance every lane to its output number `step`, from 1, and write `BLOCK` normals."""
    for lane in range(LANES):
        a, b, c = state[lane], state[STRIDE + lane], state[2 * STRIDE + lane]
        word = a + b + u64(step)
        state[lane] = b ^ (b >> u64(11))
        state[STRIDE + lane] = c + (c << u64(3))
        state[2 * STRIDE + lane] = ((c << u64(24)) | (c >> u64(40))) + word
        halves[lane] = i32(word >> u64(33))
        halves[LANES + lane] = i32(word >> u64(1))
    # Short loops, because the processor overlaps their iterations; one long one would stall.
    for lane in range(LANES):
        fine = f32(i32(halves[LANES + lane] & 511)) * f32(2.0**-40) + f32(2.0**-41)
        normals[lane] = _log(f32(halves[lane]) * f32(2.0**-31) + fine)
    for lane in range(LANES):
        normals[lane] = np.sqrt(abs(f32(2) * normals[lane]))
    for lane in range(LANES):
        radius, rest = normals[lane], halves[LANES + lane]
        angle = f32(i32(rest >> 10)) * f32(_ANGLE_STEP) + f32(_ANGLE_STEP / 2)
        normals[lane] = radius * angle * _polynomial(_SINE_SERIES, angle * angle)
        cosine = radius * _polynomial(_COSINE_SERIES, angle * angle)
        normals[LANES + lane] = i32(f32(cosine).view(i32) ^ i32((rest >> 9) << 31)).view(f32)
