"""The Gaussian core: a truncated-Gaussian likelihood fit, with its window at a fixed point.

The likelihood is highest where the first two moments in the window equal the model's. Running
sums give those moments for any window at once, so a step costs the same for any histogram.
"""

import math
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.kernels.binned import tilt
from jetcal.kernels.jit import helper, inline, kernel
from jetcal.kernels.locate import first_above

CENTRE, WIDTH, CENTRE_ERROR, WIDTH_ERROR = range(4)

# The fit stops at `_TOLERANCE` σ. Negative weights can keep it stepping to and fro; it then counts
# if its steps have shrunk to `_SETTLED` σ, far below any statistical error.
_MAX_STEPS = 600
_TOLERANCE = 1e-11
_SETTLED = 1e-4
# In σ: the longest step that the linearised moments are trusted for.
_LONGEST_STEP = 0.3
# In σ on each side of an end of the window: where the density at that end is read.
_EDGE_BAND = 0.25
# With fewer effective jets than this at an end of the window, assume it looks Gaussian.
_EDGE_PRIOR_JETS = 200.0


@inline
def _normal_density(t: Any) -> Any:
    return math.exp(-t * t / 2) / math.sqrt(2 * math.pi)


@inline
def _normal_mass(a: Any, b: Any) -> Any:
    return (math.erf(b / math.sqrt(2)) - math.erf(a / math.sqrt(2))) / 2


@inline
def _part_of_bin(edges: Floats, weights: Floats, k: Any, u: Any, origin: Any) -> Any:
    """Moments 0 to 2, about `origin`, of the first fraction u of bin k."""
    start = edges[k - 1] - origin
    width = edges[k] - edges[k - 1]
    rise = tilt(edges, weights, k)
    base = 1 - rise / 2
    m0 = weights[k] * u * (base + rise * u / 2)
    m1 = weights[k] * u * u * (base / 2 + rise * u / 3) * width
    m2 = weights[k] * u * u * u * (base / 3 + rise * u / 4) * width * width
    return m0, m1 + start * m0, m2 + start * (2 * m1 + start * m0)


@helper
def _moments_below(
    edges: Floats, weights: Floats, running: Floats, origin: float, point: float
) -> tuple[float, float, float]:
    k = first_above(edges, point, 1, len(edges) - 1)
    u = min(max((point - edges[k - 1]) / (edges[k] - edges[k - 1]), 0.0), 1.0)
    m0, m1, m2 = _part_of_bin(edges, weights, k, u, origin)
    return running[k, 0] + m0, running[k, 1] + m1, running[k, 2] + m2


@helper
def _model_moments(a: float, b: float) -> tuple[float, float, float, float, float]:
    """For a unit normal cut to [a, b]: the means of t and t², then their covariance."""
    mass = _normal_mass(a, b)
    at_a = _normal_density(a) / mass
    at_b = _normal_density(b) / mass
    m1 = at_a - at_b
    m2 = 1 + a * at_a - b * at_b
    m3 = 2 * m1 + a * a * at_a - b * b * at_b
    m4 = 3 * m2 + a * a * a * at_a - b * b * b * at_b
    return m1, m2, m2 - m1 * m1, m3 - m1 * m2, m4 - m2 * m2


@inline
def _damp(gain: Any, last: Any, wanted: Any) -> Any:
    """Slow an end of the window that turns back, as it does at a jet of negative weight."""
    gain = gain / 2 if last * wanted < 0 else min(gain * 1.2, 1.0)
    return gain, gain * wanted


@helper
def _converge(
    edges: Floats, weights: Floats, running: Floats, window: float, floor: float, fit: Floats
) -> bool:
    origin = mu = fit[CENTRE]
    sigma = fit[WIDTH]
    low_gain = high_gain = 1.0
    low_step = high_step = 0.0
    for _ in range(_MAX_STEPS):
        a = max(-window, (floor - mu) / sigma)
        if not a < window / 3:
            return False
        l0, l1, l2 = _moments_below(edges, weights, running, origin, mu + a * sigma)
        h0, h1, h2 = _moments_below(edges, weights, running, origin, mu + window * sigma)
        if not h0 > l0:
            return False
        shift = mu - origin
        mean = (h1 - l1) / (h0 - l0)
        square = (h2 - l2) / (h0 - l0) - shift * (2 * mean - shift)
        m1, m2, c11, c12, c22 = _model_moments(a, window)
        r1 = (mean - shift) / sigma - m1
        r2 = square / sigma**2 - m2
        determinant = c11 * c22 - c12 * c12
        move = (c22 * r1 - c12 * r2) / determinant
        grow = (c11 * r2 - c12 * r1) / determinant
        size = max(abs(move), abs(grow))
        if size < _TOLERANCE:
            return True
        limit = sigma * min(1.0, _LONGEST_STEP / size)
        low_gain, low_step = _damp(low_gain, low_step, (move - window * grow) * limit)
        high_gain, high_step = _damp(high_gain, high_step, (move + window * grow) * limit)
        mu += (high_step + low_step) / 2
        sigma += (high_step - low_step) / (2 * window)
        fit[CENTRE] = mu
        fit[WIDTH] = sigma
    return bool(max(abs(low_step), abs(high_step)) < _SETTLED * sigma)


@helper
def _add_errors(
    edges: Floats,
    weights: Floats,
    variances: Floats,
    running: Floats,
    window: float,
    floor: float,
    fit: Floats,
) -> None:
    """Sandwich errors, which hold for any weights and shape and let the window move."""
    mu = fit[CENTRE]
    sigma = fit[WIDTH]
    a = max(-window, (floor - mu) / sigma)
    m1, m2, c11, c12, c22 = _model_moments(a, window)
    low = mu + a * sigma
    high = mu + window * sigma
    inside = b11 = b12 = b22 = squares = 0.0
    for k in range(1, len(edges)):
        if edges[k] > low and edges[k - 1] < high:
            start = max(edges[k - 1], low)
            stop = min(edges[k], high)
            share = (stop - start) / (edges[k] - edges[k - 1])
            t = ((start + stop) / 2 - mu) / sigma
            p1 = t - m1
            p2 = t * t - m2
            variance = variances[k] * share
            inside += weights[k] * share
            squares += variance
            b11 += variance * p1 * p1
            b12 += variance * p1 * p2
            b22 += variance * p2 * p2
    a11 = c11
    a12 = c12
    a21 = c12
    a22 = c22
    mass = _normal_mass(a, window)
    for end in (-window, window):
        if mu + (end - _EDGE_BAND) * sigma < floor:
            continue
        below = _moments_below(edges, weights, running, mu, mu + (end - _EDGE_BAND) * sigma)[0]
        above = _moments_below(edges, weights, running, mu, mu + (end + _EDGE_BAND) * sigma)[0]
        expected = _normal_mass(end - _EDGE_BAND, end + _EDGE_BAND) / mass
        jets = expected * inside * inside / squares
        excess = ((above - below) / (inside * expected) - 1) * jets / (jets + _EDGE_PRIOR_JETS)
        pull = math.copysign(1.0, end) * excess * _normal_density(end) / mass
        a11 -= pull * (end - m1)
        a12 -= pull * (end - m1) * end
        a21 -= pull * (end * end - m2)
        a22 -= pull * (end * end - m2) * end
    unit = sigma / abs((a11 * a22 - a12 * a21) * inside)
    fit[CENTRE_ERROR] = unit * math.sqrt(a22 * a22 * b11 - 2 * a22 * a12 * b12 + a12 * a12 * b22)
    fit[WIDTH_ERROR] = unit * math.sqrt(a21 * a21 * b11 - 2 * a21 * a11 * b12 + a11 * a11 * b22)


def room_for_cores(edges: Floats) -> Floats:
    """Where `fit_cores` keeps three moments of the weight below each bin."""
    return np.zeros((len(edges) + 1, 3))


@kernel
def fit_cores(
    edges: Floats,
    counts: Floats,
    variances: Floats,
    window: float,
    floors: Floats,
    running: Floats,
    fits: Floats,
) -> None:
    """Fit each row within ±`window` σ and above its floor.

    A row of `fits` comes with a starting centre and width, and leaves as NaN if the fit fails.
    `running` comes from `room_for_cores`.
    """
    for row in range(len(counts)):
        weights = counts[row]
        fit = fits[row]
        s0 = s1 = s2 = 0.0
        for k in range(1, len(edges)):
            if weights[k] != 0:
                m0, m1, m2 = _part_of_bin(edges, weights, k, 1.0, fit[CENTRE])
                s0 = s0 + m0
                s1 = s1 + m1
                s2 = s2 + m2
            running[k + 1, 0] = s0
            running[k + 1, 1] = s1
            running[k + 1, 2] = s2
        if fit[WIDTH] > 0 and _converge(edges, weights, running, window, floors[row], fit):
            _add_errors(edges, weights, variances[row], running, window, floors[row], fit)
        else:
            for column in range(4):
                fit[column] = math.nan
