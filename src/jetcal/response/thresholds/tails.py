"""The effect of a threshold whose value is known, from the jets that lie next to it."""

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtr, ndtri

from jetcal.base.arrays import Floats
from jetcal.response.distributions import Distributions, ratio
from jetcal.response.grouping import sliding_groups
from jetcal.response.thresholds.known import End
from jetcal.response.thresholds.threshold import Effect

# Enough to read a width to 15%. A sparser cell is read together with its safer neighbours.
_JETS_PER_ROW = 60
# With fewer than this in all, nothing can be measured, biased or not.
_FEWEST_JETS = 10
# A level tail would sum to infinity. This limit on its fall per half width continues it for two
# widths, which is as far as a wide response lies from zero.
_SLOWEST_FALL = 0.8
# Losing a share L of a Gaussian from one end moves its median by L √(π/2) σ.
MEDIAN_SHIFT_PER_LOSS = 1.25
# The jets next to the cut overrule the Gaussian beyond this many errors.
_ERRORS = 2
_ONE_SIGMA = ndtr(np.array([-1.0, 0.0, 1.0]))


def read_cells(cells: Distributions) -> tuple[Distributions, Floats, Floats]:
    """For each unweighted cell a row with enough jets, its three quantiles, and its jets."""
    rows = cells.pooled(sliding_groups(cells, _JETS_PER_ROW))
    quantiles = np.clip(rows.quantiles(_ONE_SIGMA), cells.edges[0], cells.edges[-1]).T
    return rows, quantiles, np.where((cells.jets > 0) & (rows.jets >= _FEWEST_JETS), rows.jets, 0)


def _lost_if_gaussian(distance: Floats) -> Floats:
    """The share lost, given the distance from the median to the cut over that to the 16% point."""
    cut = np.linspace(-6, 1, 141)
    lost = ndtr(cut)
    sixteenth, median = (ndtri(lost + level * (1 - lost)) for level in _ONE_SIGMA[:2])
    return np.asarray(np.interp(-distance, (cut - median) / (median - sixteenth), lost))


def _lost_at_least_and_most(
    rows: Distributions, cut: Floats, width: Floats
) -> tuple[Floats, Floats]:
    """Bounds on the share lost, from continuing the tail above the cut as an exponential.

    If the first half width above the cut holds n jets and the next n / r, the geometric series
    below the cut holds n r / (1 - r).
    """
    near, further = rows.rebinned(cut[:, None] + width[:, None] * np.array([0, 0.5, 1]))[0].T
    root = np.sqrt(np.abs(near))  # The root of a count has an error of a half.
    fewest = np.maximum(root - _ERRORS / 2, 0) ** 2
    most = (root + _ERRORS / 2) ** 2

    def continued(jets: Floats, following: Floats) -> Floats:
        fall = np.minimum(np.nan_to_num(ratio(jets, following), nan=1), _SLOWEST_FALL)
        return np.asarray(jets * fall / (1 - fall))

    present = rows.weight_below(cut[:, None])[:, 0]
    least = continued(fewest, np.maximum(further, near)) - present
    return ratio(least, rows.jets), ratio(continued(most, further), rows.jets)


def _falling(values: Floats, jets: Floats) -> Floats:
    """Smooth the values of single cells so that they only fall with the distance from the cut."""
    known = (jets > 0) & np.isfinite(values)
    smooth = values.copy()
    if known.any():
        smooth[known] = isotonic_regression(values[known], weights=jets[known], increasing=False).x
    return smooth


def effect_of_cut(
    cells: Distributions, truth_edges: Floats, side: End, value: float, spread: float, piled: bool
) -> Effect:
    """The effect on unweighted `cells` of a cut that lies at `value` ± `spread` from jet to jet.

    The tail is taken as Gaussian, as far as the jets next to the cut allow. If `piled`, the jets
    beyond `value` were set to it and not lost.
    """
    order = slice(None) if side == "low" else slice(None, None, -1)
    # Each cell is judged at the end where the cut is deepest. The high side is seen in a mirror.
    truth = truth_edges[:-1] if side == "low" else truth_edges[:0:-1]
    cut = (value if side == "low" else -value) / truth
    blur = spread / truth
    if side == "high":
        counts = np.ascontiguousarray(cells.counts[::-1, ::-1])
        cells = Distributions(-cells.edges[::-1], counts, counts, cells.sums[::-1])
    rows, (near_side, median, far_side), jets = read_cells(cells)
    width = (far_side - near_side) / 2
    clearance = ratio(median - cut - 2 * blur, width)
    if piled:
        # The median stays put, but its error and the width need the jets out to one σ.
        median_shift = np.where(clearance > 1, 0, np.inf)
        mean_shift = ratio(rows.weight_below(cut[:, None])[:, 0], rows.jets)
    else:
        gaussian = _lost_if_gaussian(ratio(median - cut, np.hypot(median - near_side, blur)))
        least, most = _lost_at_least_and_most(rows, cut + blur, width)
        lost = np.where(median > cut, np.clip(gaussian, least, most), 1)
        median_shift = _falling(MEDIAN_SHIFT_PER_LOSS * lost, cells.jets)
        mean_shift = _falling(lost * (np.abs(clearance) + 1), cells.jets)
        # Where the cut is deepest it raises the median and narrows the cell, which feigns room. No
        # cell has more than the next one above it.
        following = np.append(np.where(cells.jets > 0, clearance, np.nan)[1:], np.nan)
        clearance = np.where(following < clearance, following, clearance)
    relative_width = ratio(width, np.abs(median))
    return Effect(
        median_shift[order], mean_shift[order], clearance[order], relative_width[order], jets[order]
    )
