"""Tensor splines f(x, a, b) in a value x and two features, evaluated and inverted jet by jet.

All three axes are cubic B-splines. The knots in x double from `start` on, so that the interval of
an x is the exponent of x / start. `coefficients[region, j, k, i]` goes with the j-th B-spline in
a, the k-th in b and the i-th in x. A surface with no second feature has only k = 0.

The features come as *places*: the number n of an interval plus the share t of it. There, B-spline
n + m is the cubic `terms[n, m]` in t.
"""

import math
from typing import Any

import numpy as np
import scipy  # Its parts load on first use, and `jetcal fill` needs none.
from numpy.typing import NDArray

from jetcal.base.arrays import Floats
from jetcal.kernels.bits import MANTISSA_BITS, bits_of, float_of
from jetcal.kernels.jit import inline, kernel
from jetcal.kernels.search import first_above
from jetcal.kernels.vectors import plus_row

GUESS_SLOTS = 1024
# Newton's method has doubled its digits for the last time when its step is this small.
_SETTLED = 1e-7
_USUAL_NEWTON_STEPS, _MOST_NEWTON_STEPS = 3, 30
# The scratch of an inversion has a column for each jet of a block: its cubic, and then these rows.
_BLOCK = 240
_WIDTH, _SHARE, _STEP, _SCRATCH_ROWS = range(4, 8)
_EXPONENT_OF_ONE = 1023
_ALMOST_ONE = 1 - 1e-12


def spline_pieces(knots: Floats) -> Floats:
    """For each inner interval of `knots`, its four cubic B-splines as polynomials in t."""
    splines, starts = scipy.interpolate.BSpline(knots, np.eye(len(knots) - 4), 3), knots[3:-4]
    widths, interval = np.diff(knots[3:-3])[:, None], np.arange(len(starts))[:, None]
    members = interval + np.arange(4)
    terms = [
        splines(starts, n)[interval, members] * widths**n / math.factorial(n) for n in range(4)
    ]
    return np.stack(terms, axis=-1)


# This is `spline_pieces` of knots that double, written out so that importing needs no SciPy.
OCTAVE_PIECES = np.array([[8, -24, 24, -8], [12, 18, -36, 14], [1, 6, 12, -7], [0, 0, 0, 1]]) / 21
"""The B-splines in x, which are alike in every interval."""


@kernel
def find_places(
    breaks: Floats,
    guesses: NDArray[np.int32],
    period: float,
    missing: float,
    values: Floats,
    out: Floats,
) -> None:
    """Fill in the place of each value, which is held within the breaks. NaN gets `missing`.

    `guesses[s]` and `guesses[s + 2]` bracket the interval of any value in the s-th equal slot.
    """
    low, high = breaks[0], breaks[len(breaks) - 1]
    slots_per_unit = (GUESS_SLOTS - 1) / (high - low)
    for jet in range(len(values)):
        value = values[jet]
        if period > 0:
            value -= period * np.floor((value - low) / period)
        if value != value:
            out[jet] = missing
            continue
        value = min(max(value, low), high)
        slot = np.uint32(np.int32((value - low) * slots_per_unit))
        above = first_above(breaks, value, guesses[slot] + 1, guesses[slot + 2] + 1)
        share = (value - breaks[above - 1]) / (breaks[above] - breaks[above - 1])
        out[jet] = above - 1 + min(share, _ALMOST_ONE)


@inline
def split_place(place: Any) -> Any:
    interval = np.int32(place)
    return np.uint64(interval), place - interval


@inline
def _halved(times: Any) -> Any:
    """2 ** -times."""
    return float_of((_EXPONENT_OF_ONE - times) << MANTISSA_BITS)


@inline
def octave(ratio: Any, octaves: Any) -> Any:
    """The interval of x / start, held within the knots, and its share of that interval."""
    exponent = (bits_of(max(ratio, 1.0)) >> MANTISSA_BITS) - _EXPONENT_OF_ONE
    interval = min(max(exponent, 0), octaves - 1)
    return interval, ratio * _halved(interval) - 1.0


@inline
def _splines(terms: Floats, place: Any) -> Any:
    """The first of the four B-splines that are not zero at a place, and their values."""
    if len(terms) == 1:  # The axis of no feature.
        return 0, (1.0, 0.0, 0.0, 0.0)
    n, t = split_place(place)
    first = terms[n, 0, 0] + t * (terms[n, 0, 1] + t * (terms[n, 0, 2] + t * terms[n, 0, 3]))
    second = terms[n, 1, 0] + t * (terms[n, 1, 1] + t * (terms[n, 1, 2] + t * terms[n, 1, 3]))
    last = t * t * t * terms[n, 3, 3]
    return np.int64(n), (first, second, 1 - first - second - last, last)


@inline
def _cubic_in_x(coefficients: Floats, region: Any, interval: Any, in_a: Any, in_b: Any) -> Any:
    """The cubic in t that f is in an interval of x, given the B-splines of the two features."""
    _, size_a, size_b, size_x = coefficients.shape
    first = ((region * size_a + in_a[0]) * size_b + in_b[0]) * size_x + interval
    row = (0.0, 0.0, 0.0, 0.0)
    if size_b == 1:
        for m in range(4):
            row = plus_row(row, in_a[1][m], coefficients, first + m * size_x)
    else:
        for m in range(4):
            for n in range(4):
                weight = in_a[1][m] * in_b[1][n]
                row = plus_row(row, weight, coefficients, first + (m * size_b + n) * size_x)
    c0, c1, c2, c3 = row
    p = OCTAVE_PIECES
    return (
        c0 * p[0, 0] + c1 * p[1, 0] + c2 * p[2, 0],
        c0 * p[0, 1] + c1 * p[1, 1] + c2 * p[2, 1],
        c0 * p[0, 2] + c1 * p[1, 2] + c2 * p[2, 2],
        c0 * p[0, 3] + c1 * p[1, 3] + c2 * p[2, 3] + c3 * p[3, 3],
    )


@inline
def _value_and_slope(cubic: Any, t: Any) -> Any:
    a, b, c, d = cubic
    return a + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d)


@kernel
def evaluate_surface(
    coefficients: Floats,
    start: float,
    linear: bool,
    terms_a: Floats,
    terms_b: Floats,
    x: Floats,
    a: Floats,
    b: Floats,
    region: NDArray[np.int32],
    values: Floats,
    slopes: Floats,
) -> None:
    """Fill in f and df/dx. Beyond the knots f keeps its slope if `linear`, and else f / x."""
    octaves = coefficients.shape[3] - 3
    for jet in range(len(x)):
        interval, share = octave(x[jet] / start, octaves)
        in_a, in_b = _splines(terms_a, a[jet]), _splines(terms_b, b[jet])
        cubic = _cubic_in_x(coefficients, region[jet], interval, in_a, in_b)
        t, width = min(max(share, 0.0), 1.0), start * (1 << interval)
        value, slope = _value_and_slope(cubic, t)
        slope /= width
        if t != share:
            held = width * (1 + t)
            slope = slope if linear else value / held
            value = value + slope * (x[jet] - held) if linear else slope * x[jet]
        values[jet], slopes[jet] = value, slope


def room_for_inverting() -> Floats:
    """The `scratch` of `invert_surface`."""
    return np.empty((_SCRATCH_ROWS, _BLOCK))


@inline
def _cubic_through(
    coefficients: Floats, region: Any, ratio: Any, y: Any, in_a: Any, in_b: Any
) -> Any:
    """The interval of x in which f reaches y, or else the nearest, and the cubic there.

    f is near x, so that of `ratio`, y / start, is usually right. The search never turns back.
    """
    octaves = coefficients.shape[3] - 3
    interval = octave(ratio, octaves)[0]
    direction = 0
    while True:
        cubic = _cubic_in_x(coefficients, region, interval, in_a, in_b)
        if y < cubic[0] and interval > 0 and direction <= 0:
            direction = -1
        elif (
            y > cubic[0] + cubic[1] + cubic[2] + cubic[3]
            and interval < octaves - 1
            and direction >= 0
        ):
            direction = 1
        else:
            return interval, cubic
        interval += direction


@inline
def _newton_step(scratch: Floats, slot: Any, t: Any) -> Any:
    """The next t towards the root of the cubic in this slot, and the size of the step."""
    cubic = scratch[0, slot], scratch[1, slot], scratch[2, slot], scratch[3, slot]
    value, slope = _value_and_slope(cubic, t)
    step = value / slope
    return min(max(t - step, 0.0), 1.0), abs(step)


@kernel
def invert_surface(
    coefficients: Floats,
    start: float,
    linear: bool,
    terms_a: Floats,
    terms_b: Floats,
    y: Floats,
    a: Floats,
    b: Floats,
    region: NDArray[np.int32],
    scratch: Floats,
    out: Floats,
) -> None:
    """Fill in the x at which `evaluate_surface` gives y. f must rise with x.

    A block of jets goes through three loops. The first notes each one's cubic f - y, with x = `out`
    + width × t. The second takes Newton steps for all alike, and so runs in vector registers. The
    third goes on with the few that need more.
    """
    per_start = 1 / start
    for first in range(0, len(y), _BLOCK):
        jets = min(_BLOCK, len(y) - first)
        for slot in range(jets):
            jet = np.uint64(first + slot)
            target = y[jet]
            in_a, in_b = _splines(terms_a, a[jet]), _splines(terms_b, b[jet])
            interval, cubic = _cubic_through(
                coefficients, region[jet], target * per_start, target, in_a, in_b
            )
            width = start * (1 << interval)
            out[jet] = width
            if not cubic[0] <= target <= cubic[0] + cubic[1] + cubic[2] + cubic[3]:
                t = 0.0 if target < cubic[0] else 1.0
                value, slope = _value_and_slope(cubic, t)
                held = width * (1 + t)
                along_slope = held + (target - value) * width / slope
                out[jet] = along_slope if linear else target * held / value
                # Nothing is left to solve.
                cubic, target, width = (0.0, 1.0, 0.0, 0.0), 0.0, 0.0
            scratch[0, slot] = cubic[0] - target
            for power in range(1, 4):
                scratch[power, slot] = cubic[power]
            scratch[_WIDTH, slot] = width
        for slot in range(jets):
            t = -scratch[0, slot] / (scratch[1, slot] + scratch[2, slot] + scratch[3, slot])
            for _ in range(_USUAL_NEWTON_STEPS):
                t, step = _newton_step(scratch, slot, t)
            scratch[_SHARE, slot], scratch[_STEP, slot] = t, step
        for slot in range(jets):
            t, step = scratch[_SHARE, slot], scratch[_STEP, slot]
            steps = _USUAL_NEWTON_STEPS
            while step >= _SETTLED and steps < _MOST_NEWTON_STEPS:
                t, step = _newton_step(scratch, slot, t)
                steps += 1
            out[np.uint64(first + slot)] += scratch[_WIDTH, slot] * t


@kernel
def follow_surface(
    coefficients: Floats,
    log_widths: Floats,
    start: float,
    terms_a: Floats,
    terms_b: Floats,
    a: Floats,
    b: Floats,
    region: NDArray[np.int32],
    x: Floats,
    slope: Floats,
    log_width: Floats,
    weight: Floats,
) -> None:
    """Take jets through one surface of a chain that is being fitted, in place.

    `x` becomes f(x), `slope` is multiplied by df/dx, and the surface `log_widths`, unless it is
    empty, is added to `log_width`. A jet beyond the knots loses its `weight`.
    """
    octaves, per_start = coefficients.shape[3] - 3, 1 / start
    for jet in range(len(x)):
        ratio = x[jet] * per_start
        interval, t = octave(ratio, octaves)
        weight[jet] = weight[jet] if (t >= 0) & (t <= 1) else 0.0
        in_a, in_b = _splines(terms_a, a[jet]), _splines(terms_b, b[jet])
        t = min(max(t, 0.0), 1.0)
        x[jet], rise = _value_and_slope(
            _cubic_in_x(coefficients, region[jet], interval, in_a, in_b), t
        )
        slope[jet] *= rise * per_start * _halved(interval)
        if len(log_widths):
            cubic = _cubic_in_x(log_widths, region[jet], interval, in_a, in_b)
            log_width[jet] += _value_and_slope(cubic, t)[0]
