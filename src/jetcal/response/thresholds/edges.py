"""Sharp ends of a spectrum of reco values."""

from collections.abc import Callable

import numpy as np
from scipy.special import betainc

from jetcal.base.arrays import Floats
from jetcal.kernels.spectrum import BINS, EDGES
from jetcal.response.odd_values import is_spike
from jetcal.response.thresholds.known import End

# The window at the end is the smallest that has this many jets and bins: enough to tell a step
# from a ramp by five standard deviations, and to make the partly filled last bin unimportant.
_WINDOW_JETS = 100
_WINDOW_BINS = 4
# The rule that averages over an exponential distribution.
_MISSED_JETS, _THEIR_CHANCES = np.polynomial.laguerre.laggauss(24)


def _from_the_end(spectrum: Floats, side: End) -> tuple[Floats, Floats] | None:
    """The counts from the last occupied bin inwards, and their edges; None in an open bin."""
    occupied = np.flatnonzero(spectrum)
    if len(occupied) < 2 or (occupied[0] == 0 if side == "low" else occupied[-1] == BINS - 1):
        return None
    if side == "low":
        return spectrum[occupied[0] : -1], EDGES[occupied[0] - 1 :]
    return (spectrum[occupied[-1] : 0 : -1], EDGES[occupied[-1] :: -1]) if occupied[-1] else None


def _chance_for_a_ramp(near: float, further: float, near_share: float) -> float:
    """The chance of so many `near` jets, if the spectrum grows linearly from zero.

    The two windows start at the first jet, and the near one is `near_share` of their length. The
    ramp starts before that jet: the number of jets to be expected in between is exponentially
    distributed. The windows thus stand on a pedestal, which would pass for a step if it were left
    out.
    """
    # The jets up to a distance d from the foot go as d², which places the first jet.
    start = 1 / (np.sqrt(1 + (near + further) / _MISSED_JETS) - 1)
    expected_share = near_share * (near_share + 2 * start) / (1 + 2 * start)
    return float(_THEIR_CHANCES @ betainc(near, further + 1, expected_share))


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
    distance = np.abs(edges - edges[0])
    running = np.cumsum(counts)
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
    near = running[first - 1]
    further = running[second - 1] - near
    near_share = distance[first] / distance[second]
    return float(edges[0]) if _chance_for_a_ramp(near, further, near_share) < chance else None


def find_pile(spectrum: Floats, resolution: Callable[[float], float]) -> float | None:
    """The value at which the spectrum saturates: a spike at its top, with jets right below."""
    if (end := _from_the_end(spectrum, "high")) is None:
        return None
    counts, edges = end
    occupied = np.flatnonzero(counts)
    adjoins = len(occupied) > 1 and edges[0] - edges[occupied[1]] < resolution(edges[0])
    return float(edges[1]) if adjoins and is_spike(counts[occupied])[0] else None
