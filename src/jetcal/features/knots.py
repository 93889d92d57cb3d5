"""The knots of a feature, from its values in a sample of the jets."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.response.response_map import FINE_BINS, MapAxis

# The knots only have to be fine enough, since the penalty decides how smooth the result is. The
# narrowest structure that N jets can show shrinks about as this power of N.
_GROWTH_WITH_JETS = 1 / 3
_FEWEST_INTERVALS = 4
_MOST_INTERVALS = 100
# A detector has cracks, which a few jets can show. So a position in it gets an interval for this
# many jets, up to this number. They are then a tenth of a jet wide.
_JETS_PER_POSITION = 25
_MOST_POSITIONS = 200
# Knots are added at these steps from each end of a miss. A step is a quarter of its width, and at
# most the second share of the whole range, since a wide miss can have sharp edges too.
_AROUND_AN_END = np.array([0, -1, 1, -2, 2])
_LONGEST_STEP = 1 / 64
# Closure is shown in a bin for every so many jets, within these numbers of bins.
_JETS_PER_CLOSURE_BIN = 300
_CLOSURE_BINS = (10, 64)
# A surface that rises and falls by this much in all draws half of those bins to where it does.
_LARGE_VARIATION = 0.3
# The outer intervals cover this share of the jets on each side, as far as that triples the range.
_TAIL_SHARE = 0.0005
# A stretch with no jets, such as that down to a placeholder of -999, counts as no longer than this
# many times the usual distance between percentiles.
_LONGEST_STRETCH = 10
# Values that differ by less than this fraction are the same but for rounding, as 0.1 × pT / pT is.
_ROUNDING = 1e-14
_TURN = 2 * np.pi


def is_periodic(name: str, values: Floats) -> bool:
    """A feature is an angle if its name ends in phi, and its values span at most one turn."""
    return name.lower().endswith("phi") and _TURN / 2 < float(np.ptp(values)) <= _TURN * 1.001


def is_position(name: str) -> bool:
    """Whether a feature is named like eta or phi. Beta is a shape of the jet."""
    return re.search(r"((?<!b)eta|phi)$", name.lower()) is not None


def intervals_for(jets: float, name: str = "") -> int:
    usual = int(np.clip(jets**_GROWTH_WITH_JETS, _FEWEST_INTERVALS, _MOST_INTERVALS))
    if not is_position(name):
        return usual
    return int(np.clip(jets / _JETS_PER_POSITION, usual, _MOST_POSITIONS))


def _ascending(values: Floats) -> Floats:
    """They often are so already, and sorting takes long even then."""
    return np.sort(values) if (values[1:] < values[:-1]).any() else values


def choose_axis(name: str, values: Floats, intervals: int) -> FeatureAxis:
    """Up to this many intervals, half of them by equal numbers of jets and half by equal lengths.

    A feature with few distinct values, such as a count, gets knots only at values that occur.
    """
    values = _ascending(values[np.isfinite(values)])
    if not len(values) or values[-1] - values[0] <= _ROUNDING * abs(values[0]):
        only = values[0] if len(values) else 0.0
        return FeatureAxis(name, np.array([only, only + max(abs(only), 1)]))
    if is_periodic(name, values):
        return FeatureAxis(
            name, np.linspace(-np.pi, np.pi, max(intervals, _FEWEST_INTERVALS) + 1), True
        )

    def quantiles(shares: Floats) -> Floats:
        return values[np.rint(shares * (len(values) - 1)).astype(np.intp)]

    shares = np.linspace(_TAIL_SHARE, 1 - _TAIL_SHARE, 1001)
    inner = quantiles(shares)
    stretches = np.diff(inner)
    if not stretches.any():
        return FeatureAxis(name, values[[0, -1]])
    usual = np.diff(np.unique(inner[::10]))
    lengths = np.cumsum(
        np.minimum(stretches, _LONGEST_STRETCH * np.median(usual) if len(usual) else np.inf)
    )
    along = (np.append(0, lengths / lengths[-1]) + np.linspace(0, 1, len(shares))) / 2
    wanted = np.interp(np.linspace(0, 1, intervals + 1), along, inner)
    breaks = values[np.minimum(np.searchsorted(values, wanted), len(values) - 1)]
    reach = inner[-1] - inner[0]
    breaks[[0, -1]] = max(values[0], inner[0] - reach), min(values[-1], inner[-1] + reach)
    breaks = np.unique(breaks)
    is_distinct = np.diff(breaks, prepend=-np.inf) > _ROUNDING * np.abs(breaks)
    return FeatureAxis(name, breaks[is_distinct] if is_distinct[1:].any() else values[[0, -1]])


def map_axis(name: str, values: Floats) -> MapAxis:
    """The fine bins in which the residuals are searched."""
    axis = choose_axis(name, values, FINE_BINS)
    return MapAxis(name, axis.breaks, axis.periodic)


def with_knots_around(
    axis: FeatureAxis, misses: Sequence[tuple[float, float]], values: Floats, most: int
) -> FeatureAxis:
    """The axis with knots around both ends of each miss in turn, up to `most` intervals.

    They lie at `values` that occur.
    """
    breaks = axis.breaks
    low = axis.breaks[0]
    high = axis.breaks[-1]

    def wrapped(places: Floats) -> Floats:
        return low + (places - low) % axis.period if axis.periodic else places

    values = _ascending(wrapped(values[np.isfinite(values)]))
    for ends in np.clip(np.reshape(misses, (-1, 2)), low, high):
        step = min((ends[1] - ends[0]) / 4, _LONGEST_STEP * (high - low))
        wanted = wrapped(np.add.outer(_AROUND_AN_END * step, ends).ravel())
        for knot in values.take(np.searchsorted(values, wanted), mode="clip"):
            is_new = np.abs(breaks - knot).min() > step / 2
            if is_new and low < knot < high and len(breaks) <= most:
                breaks = np.sort(np.append(breaks, knot))
    return replace(axis, breaks=breaks)


def closure_edges(
    name: str, values: Floats, jets: float, effect: Callable[[Floats], Floats]
) -> list[float]:
    """Bins to show the closure of so many `jets` in, which are narrow where `effect` changes.

    The outer edges are the range of `values`. No bin splits a value that many jets share.
    """
    values = values[np.isfinite(values)]
    if not len(values):
        return [-math.inf, math.inf]
    low = values.min()
    high = values.max()
    fine = choose_axis("", values, FINE_BINS).breaks
    changes = np.abs(np.diff(effect(fine)))
    along = np.cumsum(changes / max(changes.sum(), _LARGE_VARIATION) + 1 / len(changes))
    fewest, most = _CLOSURE_BINS
    # Other features are smooth, unless the fit has found them to turn back and forth.
    turns = changes.sum() > 2 * np.ptp(effect(fine)) + _LARGE_VARIATION / 3
    bins = int(np.clip(jets / _JETS_PER_CLOSURE_BIN, fewest, most))
    bins = bins if is_position(name) or turns else fewest
    inner = fine[1:][np.searchsorted(along, along[-1] * np.arange(1, bins) / bins)]
    inner = np.unique(inner[inner > low])
    for digits in range(3, 17):
        rounded = np.array([float(f"{edge:.{digits}g}") for edge in inner])
        if (np.diff([low, *rounded]) > 0).all() and (rounded <= high).all():
            inner = rounded
            break
    return [float(low), *inner[inner <= high].tolist(), float(np.nextafter(high, np.inf))]
