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


@dataclass(frozen=True)
class Threshold:
    """Reco jets are lost below about `value`, and none is lost above `clear`."""

    value: float
    clear: float


def _smeared(value: float) -> Threshold:
    return Threshold(float(value), 1.25 * float(value))


def _sharp_edge(spectrum: Floats, resolution: float) -> Threshold | None:
    """A spectrum that starts at full height. A natural tail grows many times over instead."""
    first = int(np.argmax(spectrum > 0))
    running = np.cumsum(spectrum[first + 1 :])
    bins = int(np.searchsorted(running, _EDGE_JETS)) + 1
    if first == 0 or 2 * bins >= len(running):
        return None
    near, further = running[bins - 1], running[2 * bins - 1] - running[bins - 1]
    reach = SPECTRUM_EDGES[first + bins] - SPECTRUM_EDGES[first]
    if further < 2.5 * near and reach < 0.5 * resolution:
        return Threshold(float(SPECTRUM_EDGES[first - 1]), float(SPECTRUM_EDGES[first]))
    return None


def _soft_edge(truth: Floats, quantiles: Floats, jets: Floats) -> Threshold | None:
    """A low side that is shorter than even a log-normal's and stays put as the truth rises.

    A cut on the corrected value looks like this in the raw one.
    """
    lowest, tenth, median, upper = quantiles[0]
    higher = np.flatnonzero(truth >= 1.3 * truth[0])
    if not (len(higher) and 0 < lowest < median < upper):
        return None
    score = np.log(lowest / median) / np.log(upper / median)
    cut_short = score > -1.96 + 5 / np.sqrt(jets[0])
    step = truth[higher[0]] / truth[0]
    stays_put = 0.97 < quantiles[higher[0], 0] * step / lowest < np.sqrt(step)
    return _smeared(tenth * truth[0]) if cut_short and stays_put else None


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
    quantiles = rows.quantiles(np.array([0.025, 0.1, 0.5, ndtr(1)]))
    readable = np.isfinite(quantiles).all(axis=1)
    turn_on = _turn_on(cells, spectrum)
    if not readable.any():
        return turn_on
    truth, quantiles = rows.mean_truth[readable], quantiles[readable]
    resolution = (quantiles[0, 3] - quantiles[0, 2]) * truth[0]
    sharp = _sharp_edge(spectrum, resolution)
    return sharp or turn_on or _soft_edge(truth, quantiles, rows.effective_jets[readable])
