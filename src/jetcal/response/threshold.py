"""A reco threshold, found from the jets."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from jetcal.base.arrays import Floats
from jetcal.kernels.fill import LOST_JETS, SPECTRUM_EDGES
from jetcal.response.distributions import Distributions, ratio
from jetcal.response.grouping import group_cells

_EDGE_JETS = 30
_SHAPE_JETS = 150
# Bins of the reco spectrum that span about 2% and 30%.
_STEP_BINS, _LEVEL_BINS = 4, 48


@dataclass(frozen=True)
class Threshold:
    """Reco jets are lost below about `value`, and none is lost above `clear`."""

    value: float
    clear: float
    detected: bool = True

    @property
    def is_sharp(self) -> bool:
        return self.clear <= 1.02 * self.value + 0.02


def _smeared(value: float) -> Threshold:
    return Threshold(float(value), 1.4 * float(value))


def _first_bin(spectrum: Floats, resolution: float) -> int:
    """Where the spectrum starts: at a clear step if a few jets leak below one."""
    below = np.concatenate([[0], np.cumsum(spectrum)])
    bins = np.arange(_STEP_BINS + 1, len(spectrum) - _LEVEL_BINS)
    before, after = below[bins] - below[bins - _STEP_BINS], below[bins + _STEP_BINS] - below[bins]
    is_step = (before < 0.2 * after) & (
        below[bins] < 0.1 * (below[bins + _LEVEL_BINS] - below[bins])
    )
    is_step &= below[bins + 2 * _STEP_BINS] - below[bins + _STEP_BINS] < 1.3 * after
    is_step &= SPECTRUM_EDGES[bins + _STEP_BINS] - SPECTRUM_EDGES[bins] < 0.5 * resolution
    significance = is_step * (after - before) / np.sqrt(after + before + 1)
    return int(bins[np.argmax(significance)] if significance.max() > 7 else np.argmax(spectrum > 0))


def _sharp_edge(spectrum: Floats, resolution: float) -> Threshold | None:
    """A spectrum that starts at full height. A natural tail grows many times over instead."""
    first = _first_bin(spectrum, resolution)
    running = np.cumsum(spectrum[first + 1 :])
    bins = int(np.searchsorted(running, _EDGE_JETS)) + 1
    # Where the resolution allows, look far enough to tell a step from a ramp.
    widths = SPECTRUM_EDGES[first : first + 9] - SPECTRUM_EDGES[min(first, len(SPECTRUM_EDGES) - 1)]
    bins = max(bins, int((widths < 0.25 * resolution).sum()) - 1)
    if first == 0 or 2 * bins >= len(running):
        return None
    near, further = running[bins - 1], running[2 * bins - 1] - running[bins - 1]
    reach = SPECTRUM_EDGES[first + bins] - SPECTRUM_EDGES[first]
    # A ramp can level off within reach, but its very start still gives it away.
    half = bins // 2
    early, late = (running[half - 1], running[2 * half - 1] - running[half - 1]) if half else (1, 0)
    steps = ((near, further, 1.8), (early, late, np.sqrt(1.8)))
    level = all(b < growth * a + 3 * np.sqrt(a + 1) for a, b, growth in steps)
    if level and reach < 0.5 * resolution:
        return Threshold(float(SPECTRUM_EDGES[first - 1]), float(SPECTRUM_EDGES[first]))
    return None


def _short_low_side(truth: Floats, quantiles: Floats, jets: Floats) -> Threshold | None:
    """A low side that is shorter than even a log-normal's and stays put as the truth rises.

    A cut on the corrected value looks like this in the raw one.
    """
    lowest, tenth, median, upper, _ = quantiles[0]
    higher = np.flatnonzero(truth >= 1.3 * truth[0])
    if not (len(higher) and 0 < lowest < median < upper):
        return None
    score = np.log(lowest / median) / np.log(upper / median)
    cut_short = score > -1.96 + 5 / np.sqrt(jets[0])
    reco, after = quantiles * truth[:, None], higher[0]
    usual_rise = (reco[-1, 2] - reco[0, 2]) / (truth[-1] - truth[0]) * (truth[after] - truth[0])
    most = min(0.55 * usual_rise, reco[0, 0] * (np.sqrt(truth[after] / truth[0]) - 1))
    stays_put = -0.03 * reco[0, 0] < reco[after, 0] - reco[0, 0] < most
    return _smeared(tenth * truth[0]) if cut_short and stays_put else None


def _squeezed(truth: Floats, quantiles: Floats, jets: Floats) -> Threshold | None:
    """Low cells that are narrower than those above them, while their median hardly rises.

    A detector's relative resolution only worsens towards low x, so this takes a cut to explain.
    """
    lowest, tenth, median, _, highest = quantiles.T * truth
    spread, noise = ratio(highest - lowest, highest + lowest), np.sqrt(1 / jets[:, None] + 1 / jets)
    step = truth - truth[:, None]
    above = (step > 0) & (truth < 3 * truth[:, None]) & (truth[:, None] < 4 * truth[0])
    far = np.minimum(np.searchsorted(truth, 2 * truth), len(truth) - 1)
    usual_slope = ratio(median[far] - median, truth[far] - truth)
    flat = ratio(median - median[:, None], step) < 0.9 * usual_slope
    widening = np.nan_to_num(1 - ratio(spread[:, None], spread[None]))
    significance = (widening / noise * (above & flat & (widening > 0.05))).max(axis=1)
    squeezed = np.flatnonzero((significance > 3.5) & (lowest > 0))
    if not len(squeezed):
        return None
    clearest = squeezed[np.argmax(significance[squeezed])]
    return _smeared(np.sqrt(tenth[clearest] * median[clearest]))


def _turn_on(cells: Distributions, spectrum: Floats) -> Threshold | None:
    """Truth jets that go unmatched far more often at low x. A hundred jets can show this."""
    found, offered = np.cumsum(cells.jets), np.cumsum(cells.jets + cells.sums[:, LOST_JETS])
    low, high = ratio(found, offered), ratio(found[-1] - found, offered[-1] - offered)
    overall = found[-1] / max(offered[-1], 1)
    variance = overall * (1 - overall) * ratio(offered[-1:], offered * (offered[-1] - offered))
    significance = np.nan_to_num(ratio(high - low, np.sqrt(variance))) * (low < 0.8 * high)
    if significance.max() < 4.5:
        return None
    # The jets that pass in spite of the odds sit just above the threshold.
    passing = max(0.15 * found[np.argmax(significance)], 1)
    edge = int(np.searchsorted(np.cumsum(spectrum), passing))
    return _smeared(SPECTRUM_EDGES[edge]) if 0 < edge < len(SPECTRUM_EDGES) else None


def find_threshold(cells: Distributions, spectrum: Floats) -> Threshold | None:
    """Look for a threshold in the reco spectrum, the efficiency and the lowest truth cells."""
    rows = cells.pooled(group_cells(cells, (0, len(cells)), _SHAPE_JETS, 2 * _SHAPE_JETS))
    rows = rows[rows.effective_jets >= _EDGE_JETS]
    quantiles = rows.quantiles(np.array([0.025, 0.1, 0.5, ndtr(1), 0.975]))
    # Negative weights in a long tail can put a row's mean truth anywhere, even below zero.
    ascending = rows.mean_truth > np.maximum.accumulate(np.append(0, rows.mean_truth))[:-1]
    readable = np.isfinite(quantiles).all(axis=1) & ascending
    turn_on = _turn_on(cells, spectrum)
    if not readable.any():
        return turn_on
    truth, quantiles = rows.mean_truth[readable], quantiles[readable]
    resolution = (quantiles[0, 3] - quantiles[0, 2]) * truth[0]
    sharp = _sharp_edge(spectrum, resolution)
    shapes = (truth, quantiles, rows.effective_jets[readable])
    return sharp or turn_on or _short_low_side(*shapes) or _squeezed(*shapes)
