"""An increasing piecewise quintic and its inverse, fastest on sorted points.

Piece k serves breaks[k - 1] <= x < breaks[k] with a polynomial in x - origins[k], so the first
and the last piece lie beyond the breaks.
"""

from typing import Any

from jetcal.base.arrays import Floats
from jetcal.kernels.jit import inline, kernel
from jetcal.kernels.locate import first_above


@inline
def _find(bounds: Floats, value: Any, piece: Any) -> Any:
    """The piece that holds `value`, trying that of the last value first."""
    if (piece == 0 or value >= bounds[piece - 1]) and (
        piece == len(bounds) or value < bounds[piece]
    ):
        return piece
    return first_above(bounds, value, 0, len(bounds))


@inline
def _value_and_slope(terms: Floats, piece: Any, t: Any) -> Any:
    value = terms[piece, 5]
    slope = 0.0
    for power in range(4, -1, -1):
        slope = slope * t + value
        value = value * t + terms[piece, power]
    return value, slope


@kernel
def evaluate(breaks: Floats, origins: Floats, terms: Floats, x: Floats, out: Floats) -> None:
    piece = 0
    for i in range(len(x)):
        piece = _find(breaks, x[i], piece)
        out[i] = _value_and_slope(terms, piece, x[i] - origins[piece])[0]


@kernel
def invert(
    breaks: Floats, levels: Floats, origins: Floats, terms: Floats, y: Floats, out: Floats
) -> None:
    """Newton's method inside a shrinking bracket. `levels` are the values at the breaks."""
    piece = 0
    for i in range(len(y)):
        piece = _find(levels, y[i], piece)
        if piece == 0 or piece == len(breaks):
            out[i] = origins[piece] + (y[i] - terms[piece, 0]) / terms[piece, 1]
            continue
        width = breaks[piece] - breaks[piece - 1]
        low = 0.0
        high = width
        t = width * (y[i] - levels[piece - 1]) / (levels[piece] - levels[piece - 1])
        for _ in range(60):
            value, slope = _value_and_slope(terms, piece, t)
            step = (value - y[i]) / slope
            # The error left after such a step is about its square.
            if abs(step) < 1e-8 * width:
                t -= step
                break
            low, high = (low, t) if value > y[i] else (t, high)
            t = t - step if low < t - step < high else (low + high) / 2
        out[i] = origins[piece] + t
