"""Sharp ends of a spectrum of reco values."""

from collections.abc import Callable

import numpy as np
from scipy.special import betainc

from jetcal.base.arrays import Floats
from jetcal.kernels.spectrum import BINS, EDGES
from jetcal.response.odd_values import is_spike
from jetcal.response.thresholds.threshold import End

# The window at the end is the smallest that has this many jets and bins: enough to tell a step
# from a ramp by five standard deviations, and to make the partly filled last bin unimportant.
_WINDOW_JETS, _WINDOW_BINS = 100, 4
# A spectrum that grows linearly from zero has a quarter of its jets in the first of two windows.
_RAMP_SHARE = 0.25


def _from_the_end(spectrum: Floats, side: End) -> tuple[Floats, Floats] | None:
    """The counts from the last occupied bin inwards, and their edges; None in an open bin."""
    occupied = np.flatnonzero(spectrum)
    if len(occupied) < 2 or (occupied[0] == 0 if side == "low" else occupied[-1] == BINS - 1):
        return None
    if side == "low":
        return spectrum[occupied[0] : -1], EDGES[occupied[0] - 1 :]
    return (spectrum[occupied[-1] : 0 : -1], EDGES[occupied[-1] :: -1]) if occupied[-1] else None


def find_step(
    spectrum: Floats, side: End, resolution: Callable[[float], float], chance: float
) -> float | None:
    """The value at which the spectrum is cut off, if it is.

    A natural end grows at least as fast as a ramp, even for a bounded response, because the truth
    values spread it. A cut starts at full height. `chance` is the rate of false alarms.
    """
    if (end := _from_the_end(spectrum, side)) is None:
        return None
    counts, edges = end
    distance, running = np.abs(edges - edges[0]), np.cumsum(counts)
    # Windows end where an occupied bin begins, so that rounded values fill both alike.
    ends = np.flatnonzero(counts)
    ends = ends[ends >= _WINDOW_BINS]
    # Beyond half a resolution a ramp may level off, but coarse bins can leave no shorter window.
    reach = np.where(ends == _WINDOW_BINS, 1, 0.5) * resolution(edges[0])
    ends = ends[distance[ends] <= reach]
    if not len(ends):
        return None
    first = ends[min(np.searchsorted(running[ends - 1], _WINDOW_JETS), len(ends) - 1)]
    second = min(np.searchsorted(distance, 2 * distance[first]), len(counts))
    near, further = running[first - 1], running[second - 1] - running[first - 1]
    return float(edges[0]) if betainc(near, further + 1, _RAMP_SHARE) < chance else None


def find_pile(spectrum: Floats, resolution: Callable[[float], float]) -> float | None:
    """The value at which the spectrum saturates: a spike at its top, with jets right below."""
    if (end := _from_the_end(spectrum, "high")) is None:
        return None
    counts, edges = end
    occupied = np.flatnonzero(counts)
    adjoins = len(occupied) > 1 and edges[0] - edges[occupied[1]] < resolution(edges[0])
    return float(edges[1]) if adjoins and is_spike(counts[occupied])[0] else None
