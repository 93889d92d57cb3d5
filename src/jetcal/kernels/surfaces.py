"""Tensor splines f(x, a, b) in a value x and two features, evaluated and inverted jet by jet.

All three axes are cubic B-splines. The knots in x double from `start` on, so that the interval of
an x is the exponent of x / start. `coefficients[region, j, k, i]` goes with the j-th B-spline in
a, the k-th in b and the i-th in x. A surface with no second feature has only k = 0.

The features come as *places*: the number n of an interval plus the share t of it. There, B-spline
n + m is the sum over p of `terms[n, p, m]` × t^p.

Jets are taken in blocks. One loop over a block sums over the features, which leaves each jet with
four coefficients in x: its *row*. The next does the same arithmetic on every row and has no branch,
so it runs in vector registers.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its parts load on first use, and `jetcal fill` needs none.

from jetcal.base.arrays import Floats
from jetcal.kernels.bits import MANTISSA_BITS, bits_of, float_of
from jetcal.kernels.jit import inline, kernel
from jetcal.kernels.locate import Indices
from jetcal.kernels.vectors import plus_multiple, plus_row, set_row

# Newton's method has doubled its digits for the last time when its step is this small.
_SETTLED = 1e-6
_MOST_NEWTON_STEPS = 30
_BLOCK = 256
_EXPONENT_OF_ONE = 1023
_ALMOST_ONE = 1 - 1e-12


def spline_pieces(knots: Floats) -> Floats:
    """For each inner interval of `knots`, its four cubic B-splines as polynomials in t."""
    splines = scipy.interpolate.BSpline(knots, np.eye(len(knots) - 4), 3)
    starts = knots[3:-4]
    widths = np.diff(knots[3:-3])[:, None]
    interval = np.arange(len(starts))[:, None]
    members = interval + np.arange(4)
    terms = [
        splines(starts, n)[interval, members] * widths**n / math.factorial(n) for n in range(4)
    ]
    return np.stack(terms, axis=-1)


# This is `spline_pieces` of knots that double, written out so that importing needs no SciPy.
OCTAVE_PIECES = np.array([[8, -24, 24, -8], [12, 18, -36, 14], [1, 6, 12, -7], [0, 0, 0, 1]]) / 21
"""The B-splines in x, which are alike in every interval."""


class Spline(NamedTuple):
    """A surface. Beyond the knots in x it keeps its slope if it `is_linear`, and else f / x."""

    coefficients: Floats
    terms_a: Floats
    terms_b: Floats
    start: float
    is_linear: bool


class Places(NamedTuple):
    """Where each jet lies along the two features, and its region."""

    a: Floats
    b: Floats
    region: Indices


class Room(NamedTuple):
    """What the kernels note about the jets of a block."""

    rows: Floats
    last_steps: Floats
    intervals: Indices
    moves: Indices
    pending: Indices


def room_for_a_block() -> Room:
    return Room(np.empty(4 * _BLOCK), np.empty(_BLOCK), *np.empty((3, _BLOCK), np.int32))


@kernel
def find_places(
    breaks: Floats,
    slots_per_unit: float,
    guesses: Indices,
    period: float,
    missing: float,
    values: Floats,
    out: Floats,
) -> None:
    """Fill in the place of each value, which is held within the breaks. NaN gets `missing`.

    `slots_per_unit` and `guesses` are from `locate.first_guesses`.
    """
    low = breaks[0]
    high = breaks[len(breaks) - 1]
    one = np.uint64(1)
    for jet in range(len(values)):
        value = values[jet]
        if period > 0:
            value -= period * np.floor((value - low) / period)
        if value != value:
            out[jet] = missing
            continue
        value = value if value > low else low
        value = value if value < high else high
        interval = np.uint64(guesses[np.uint32(np.int32((value - low) * slots_per_unit))])
        while value > breaks[interval + one]:
            interval += one
        share = (value - breaks[interval]) / (breaks[interval + one] - breaks[interval])
        out[jet] = np.int64(interval) + (share if share < _ALMOST_ONE else _ALMOST_ONE)


@inline
def split_place(place: Any) -> Any:
    interval = np.int32(place)
    return np.int64(interval), place - interval


@inline
def _power_of_two(exponent: Any) -> Any:
    return float_of((_EXPONENT_OF_ONE + exponent) << MANTISSA_BITS)


@inline
def octave(ratio: Any, octaves: Any) -> Any:
    """The interval of x / start, held within the knots, and its share of that interval."""
    # The sign is the leading bit, so a negative ratio has a negative exponent here.
    exponent = (bits_of(ratio) >> MANTISSA_BITS) - _EXPONENT_OF_ONE
    interval = min(max(exponent, 0), octaves - 1)
    return interval, ratio * _power_of_two(-interval) - 1.0


@inline
def _within_interval(t: Any) -> Any:
    """NaN stays NaN."""
    t = 0.0 if t < 0.0 else t
    return 1.0 if t > 1.0 else t


@inline
def _weighted_rows(weights: Any, array: Floats, first: Any, stride: Any) -> Any:
    """The sum of four runs of four numbers, which start `stride` apart, times their weights."""
    row = (0.0, 0.0, 0.0, 0.0)
    row = plus_row(row, weights[0], array, first)
    row = plus_row(row, weights[1], array, first + stride)
    row = plus_row(row, weights[2], array, first + 2 * stride)
    return plus_row(row, weights[3], array, first + 3 * stride)


@inline
def _splines(terms: Floats, place: Any) -> Any:
    """The first of the four B-splines that are not zero at a place, and their values."""
    n, t = split_place(place)
    return n, _weighted_rows((1.0, t, t * t, t * t * t), terms, 16 * n, 4)


@inline
def _row(spline: Spline, places: Places, jet: Any, interval: Any) -> Any:
    """The four coefficients of an interval in x, at a jet's region and features."""
    coefficients = spline.coefficients
    _, size_a, size_b, size_x = coefficients.shape
    first_a, in_a = _splines(spline.terms_a, places.a[jet])
    first = (places.region[jet] * size_a + first_a) * size_b * size_x + interval
    if size_b == 1:
        return _weighted_rows(in_a, coefficients, first, size_x)
    first_b, in_b = _splines(spline.terms_b, places.b[jet])
    first += first_b * size_x
    row = (0.0, 0.0, 0.0, 0.0)
    for m in range(4):
        along_b = _weighted_rows(in_b, coefficients, first + m * size_b * size_x, size_x)
        row = plus_multiple(row, in_a[m], along_b)
    return row


@inline
def _cubic(rows: Floats, jet: Any) -> Any:
    """The cubic in t that a jet's row makes of the B-splines in x."""
    c0 = rows[4 * jet]
    c1 = rows[4 * jet + 1]
    c2 = rows[4 * jet + 2]
    c3 = rows[4 * jet + 3]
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


@inline
def _places_of(places: Places, block: Any) -> Places:
    return Places(places.a[block], places.b[block], places.region[block])


@inline
def _evaluate_block(
    spline: Spline, x: Floats, places: Places, rows: Floats, values: Floats, slopes: Floats
) -> None:
    octaves = spline.coefficients.shape[3] - 3
    per_start = 1 / spline.start
    for jet in range(len(x)):
        interval = octave(x[jet] * per_start, octaves)[0]
        set_row(rows, 4 * jet, _row(spline, places, jet, interval))
    for jet in range(len(x)):
        interval, share = octave(x[jet] * per_start, octaves)
        t = _within_interval(share)
        value, rise = _value_and_slope(_cubic(rows, jet), t)
        is_frozen = (t != share) & (not spline.is_linear)
        rise = value / (1 + t) if is_frozen else rise
        slope = rise * per_start * _power_of_two(-interval)
        values[jet] = slope * x[jet] if is_frozen else value + rise * (share - t)
        slopes[jet] = slope


@kernel
def evaluate_surface(
    spline: Spline, x: Floats, places: Places, room: Room, values: Floats, slopes: Floats
) -> None:
    """Fill in f and df/dx."""
    for first in range(0, len(x), _BLOCK):
        block = slice(first, first + _BLOCK)
        own = _places_of(places, block)
        _evaluate_block(spline, x[block], own, room.rows, values[block], slopes[block])


@inline
def _newton_step(cubic: Any, y: Any, t: Any) -> Any:
    """From t towards where the cubic is y, within 0 and 1."""
    value, rise = _value_and_slope(cubic, t)
    return _within_interval(t + (y - value) / rise)


@inline
def _move(cubic: Any, y: Any, interval: Any, octaves: Any) -> Any:
    """1 or -1 if f reaches y only in a later or an earlier interval, and else 0."""
    is_later = (y > cubic[0] + cubic[1] + cubic[2] + cubic[3]) & (interval < octaves - 1)
    is_earlier = (y < cubic[0]) & (interval > 0)
    return np.int32(is_later) - np.int32(is_earlier)


@inline
def _find_intervals(spline: Spline, y: Floats, places: Places, room: Room) -> None:
    """Note for each jet of a block the interval in which f reaches y, and its row there.

    f is near x, so the interval of y itself is tried first. The jets for which that is wrong are
    listed as `pending` and try the next. None turns back, which rounding could make endless.
    """
    octaves = spline.coefficients.shape[3] - 3
    rows, _, intervals, moves, pending = room
    per_start = 1 / spline.start
    for jet in range(len(y)):
        intervals[jet] = octave(y[jet] * per_start, octaves)[0]
    for jet in range(len(y)):
        set_row(rows, 4 * jet, _row(spline, places, jet, intervals[jet]))
    for jet in range(len(y)):
        moves[jet] = _move(_cubic(rows, jet), y[jet], intervals[jet], octaves)
    # Every jet is written to the list, and stays only if the list grows. That needs no branch.
    waiting = 0
    for jet in range(len(y)):
        pending[np.uint64(waiting)] = jet
        waiting += moves[jet] != 0
    while waiting:
        tried = pending[:waiting]
        for jet in tried:
            intervals[jet] += moves[jet]
            set_row(rows, 4 * jet, _row(spline, places, jet, intervals[jet]))
        waiting = 0
        for jet in tried:
            pending[np.uint64(waiting)] = jet
            waiting += _move(_cubic(rows, jet), y[jet], intervals[jet], octaves) == moves[jet]


@inline
def _invert_block(spline: Spline, y: Floats, places: Places, room: Room, out: Floats) -> None:
    """All jets take three of Newton's steps from the secant, and the few that need it take more."""
    _find_intervals(spline, y, places, room)
    for jet in range(len(y)):
        cubic = _cubic(room.rows, jet)
        on_secant = (y[jet] - cubic[0]) / (cubic[1] + cubic[2] + cubic[3])
        is_beyond = (on_secant < 0) | (on_secant > 1)
        t = _newton_step(cubic, y[jet], _within_interval(on_secant))
        t = _newton_step(cubic, y[jet], t)
        value, rise = _value_and_slope(cubic, t)
        # Beyond the knots t is at their end, so this step follows the slope there.
        step = (y[jet] - value) / rise
        is_frozen = is_beyond & (not spline.is_linear)
        in_widths = y[jet] * (1 + t) / value if is_frozen else 1 + t + step
        out[jet] = in_widths * spline.start * _power_of_two(room.intervals[jet])
        room.last_steps[jet] = 0.0 if is_beyond else abs(step)
    for jet in range(len(y)):
        if room.last_steps[jet] >= _SETTLED:
            width = spline.start * _power_of_two(room.intervals[jet])
            t = _within_interval(out[jet] / width - 1)
            for _ in range(_MOST_NEWTON_STEPS):
                before = t
                t = _newton_step(_cubic(room.rows, jet), y[jet], t)
                if abs(t - before) < _SETTLED:
                    break
            out[jet] = width * (1 + t)


@kernel
def invert_surface(spline: Spline, y: Floats, places: Places, room: Room, out: Floats) -> None:
    """Fill in the x at which `evaluate_surface` gives y. f must rise with x."""
    for first in range(0, len(y), _BLOCK):
        block = slice(first, first + _BLOCK)
        _invert_block(spline, y[block], _places_of(places, block), room, out[block])
