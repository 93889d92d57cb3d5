"""Reco values that no detector measured: placeholders, and the steps of rounding."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import betainc, ndtr

from jetcal.base.arrays import Bools, Floats
from jetcal.kernels.spectrum import BINS, EDGES
from jetcal.response.distributions import Distributions, ratio

# A spike has this many jets, and this factor more than is usual in the occupied bins around it.
# Bin widths jump by 2, and rounding gives a bin one value or two, so 4 can happen by itself.
_SPIKE_JETS = 15
_SPIKE_FACTOR = 6
_NEIGHBOURS = 4
# Values far below 1, as in TeV, crowd into a few bins, and a bin that is wider than this share of
# them can be high by itself.
_FINE_BIN = 0.02
# The core lies this many σ above zero where negative values are taken as no part of its tail.
_CORE_CLEARANCE = 5
# The chance that a falling tail passes for a cluster of negative placeholders.
_FALSE_ALARM = 1e-3
# With this many jets to an occupied bin, an empty bin between them is no accident.
_COMB_JETS = 10
_COMB_TEETH = 10


def is_spike(counts: Floats) -> Bools:
    """Which of a row of occupied bins stand far above their neighbours."""
    if len(counts) < 3:
        return np.zeros(len(counts), dtype=bool)
    padded = np.pad(counts, _NEIGHBOURS, constant_values=-np.inf)
    around = np.delete(sliding_window_view(padded, 2 * _NEIGHBOURS + 1), _NEIGHBOURS, axis=1)
    # The second highest, so that two placeholders do not hide each other.
    usual = np.maximum(np.sort(around, axis=1)[:, -2], 1)
    return np.asarray((counts >= _SPIKE_JETS) & (counts > _SPIKE_FACTOR * usual))


@dataclass(frozen=True)
class RepeatedValue:
    """About `jets` jets have the very same reco `value`, which lies in `bin` of a spectrum."""

    value: float
    jets: int
    bin: int


@dataclass(frozen=True)
class OddValues:
    """What is odd among the reco values of a sample.

    Attributes
    ----------
    detached_negatives
        The number of negative values, if they form a cluster of their own and not a tail.
    rounding
        The step to which low values are rounded; zero if they are not.
    """

    repeated: tuple[RepeatedValue, ...] = ()
    detached_negatives: int = 0
    rounding: float = 0.0

    @property
    def not_positive(self) -> bool:
        """Whether placeholders lie at or below zero, where they pass for the low tail."""
        return self.detached_negatives > 0 or any(each.value <= 0 for each in self.repeated)


def _roundest(mean: float, uncertainty: float) -> float:
    """The number with the fewest digits that lies this close to `mean`."""
    candidates = (0.0, *(float(f"{mean:.{digits}g}") for digits in range(1, 8)), mean)
    return next(value for value in candidates if abs(value - mean) <= uncertainty)


def _repeated_values(jets: Floats, means: Floats, bins: Floats) -> tuple[RepeatedValue, ...]:
    """The arguments describe the occupied bins, by ascending value."""
    found = []
    typical = np.interp(jets.sum() / 2, np.cumsum(jets), means) if len(jets) else 0
    for k in np.flatnonzero(is_spike(jets)).tolist():
        index = int(abs(bins[k]))
        width = np.diff(EDGES)[min(index, BINS - 2) - 1]
        if width > _FINE_BIN * max(abs(typical), abs(means[k])):
            continue
        # Ordinary jets in the same bin pull its mean off the repeated value.
        touching = [j for j in (k - 1, k + 1) if 0 <= j < len(jets) and abs(bins[j] - bins[k]) <= 2]
        others = float(np.mean(jets[touching])) if touching else 0
        blur = width * min(2 * others / jets[k], 1) + 1e-7 * abs(means[k])
        value = _roundest(float(means[k]), blur)
        found.append(RepeatedValue(value, round(jets[k] - others), max(int(bins[k]), 0)))
    return tuple(found)


def _has_detached_negatives(cells: Distributions) -> bool:
    """Whether more jets lie far below zero than around it, which no tail does."""
    median, upper = np.clip(cells.quantiles(ndtr(np.array([0.0, 1.0]))), *cells.edges[[0, -1]]).T
    narrow = median > _CORE_CLEARANCE * (upper - median)
    below = cells[narrow].weight_below(median[narrow, None] * np.array([-0.5, 0.25])).sum(axis=0)
    far = below[0]
    around_zero = below[1] - below[0]
    return bool(far >= 1 and betainc(far, around_zero + 1, 0.5) < _FALSE_ALARM)


def _rounding_step(jets: Floats, means: Floats, bins: Floats) -> float:
    """The spacing of the lowest well-filled positive values, if nothing lies between them."""
    teeth = np.flatnonzero((jets >= _COMB_JETS) & (means > 0))[:_COMB_TEETH]
    if len(teeth) < _COMB_TEETH:
        return 0.0
    is_comb = np.median(np.diff(bins[teeth])) > 1 and np.median(np.diff(teeth)) == 1
    return float(np.median(np.diff(means[teeth]))) if is_comb else 0.0


def find_odd_values(reco_values: Floats, cells: Distributions) -> OddValues:
    """From `ResponseHistogram.reco_values`, and the unweighted cells of all regions together."""
    negative, positive = reco_values
    jets, sums = np.concatenate([negative[::-1], positive]).T
    bins = np.concatenate([-np.arange(BINS)[::-1], np.arange(BINS)]).astype(np.float64)
    occupied = jets > 0
    spectrum = (jets[occupied], ratio(sums, jets)[occupied], bins[occupied])
    repeated = _repeated_values(*spectrum)
    negatives = int(negative[:, 0].sum())
    named = any(each.value < 0 for each in repeated)
    detached = negatives if not named and _has_detached_negatives(cells) else 0
    return OddValues(repeated, detached, _rounding_step(*spectrum))
