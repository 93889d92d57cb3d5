"""Normal random numbers, made in vector registers.

The generator is Doty-Humphrey's SFC64, as in NumPy, run as `LANES` separate streams. Every 64
bits become two normals by the Box-Muller transform: 40 bits set the radius, so the tails are
right out to 7.5σ, and 23 bits set the angle. The arithmetic is single precision.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jetcal.kernels.jit import inline, kernel

LANES = 64
STEPS = 4
PAIRS = LANES * STEPS
BLOCK = 2 * PAIRS
# As in NumPy, the first 12 outputs of a lane are discarded.
WARM_UP_BLOCKS = 12 // STEPS

Words = NDArray[np.uint64]
Singles = NDArray[np.float32]

f32 = np.float32
i32 = np.int32
u64 = np.uint64


def _quartic(function: Callable[[Any], Any], limit: float) -> tuple[Any, ...]:
    """An even function up to ±limit, as a quartic in the square: right to single precision."""
    fit = np.polynomial.Chebyshev.interpolate(lambda q: function(np.sqrt(q)), 4, (0, limit**2))
    return tuple(map(f32, fit.convert(kind=np.polynomial.Polynomial).coef))


# Numba's own functions are library calls, which would stop the loops from vectorising.
_LOG = _quartic(lambda s: 4 * np.arctanh(s) / s, 3 - math.sqrt(8))
_SINE = _quartic(lambda angle: np.sin(angle) / angle, math.pi / 2)
_COSINE = _quartic(np.cos, math.pi / 2)
_ROOT_HALF_BITS = int(f32(math.sqrt(0.5)).view(i32))
_ANGLE_STEP = math.pi * 2.0**-22


def seed_lanes(seed: int, *key: int) -> Words:
    """State words a, b and c of every lane, hashed from a seed and a key such as (bin, block)."""
    sequence = np.random.SeedSequence(seed, spawn_key=key)
    return sequence.generate_state(3 * LANES, u64).astype(u64, copy=False)


@inline
def _evaluate(c: Any, q: Any) -> Any:
    square = q * q
    return (c[0] + c[1] * q) + square * ((c[2] + c[3] * q) + square * c[4])


@kernel
def draw_normals(
    state: Words, block: int, words: Words, halves: NDArray[np.int32], normals: Singles
) -> None:
    """Write block number `block`, from 0, of the streams. `halves` is a view of `words`.

    The loops are short because the processor overlaps their iterations; a long one would stall.
    """
    for lane in range(LANES):
        a = state[lane]
        b = state[LANES + lane]
        c = state[2 * LANES + lane]
        for step in range(STEPS):
            word = a + b + u64(block * STEPS + step + 1)
            a = b ^ (b >> u64(11))
            b = c + (c << u64(3))
            c = ((c << u64(24)) | (c >> u64(40))) + word
            words[step * LANES + lane] = word
        state[lane] = a
        state[LANES + lane] = b
        state[2 * LANES + lane] = c
    for i in range(PAIRS):
        fine = f32(i32(halves[PAIRS + i] & 511)) * f32(2.0**-40) + f32(2.0**-41)
        bits = f32(f32(i32(halves[i] & 0x7FFFFFFF)) * f32(2.0**-31) + fine).view(i32)
        exponent = i32(i32(bits - _ROOT_HALF_BITS) >> 23)
        mantissa = i32(bits - (exponent << 23)).view(f32)
        normals[i] = f32(exponent)
        normals[PAIRS + i] = (mantissa - f32(1)) / (mantissa + f32(1))
    for i in range(PAIRS):
        s = normals[PAIRS + i]
        normals[i] = np.sqrt(abs(normals[i] * f32(math.log(4)) + s * _evaluate(_LOG, s * s)))
    for i in range(PAIRS):
        radius = normals[i]
        rest = halves[PAIRS + i]
        angle = f32(i32(rest >> 10)) * f32(_ANGLE_STEP) + f32(_ANGLE_STEP / 2)
        signed = i32(f32(radius).view(i32) ^ i32((rest >> 9) << 31)).view(f32)
        normals[i] = radius * angle * _evaluate(_SINE, angle * angle)
        normals[PAIRS + i] = signed * _evaluate(_COSINE, angle * angle)
