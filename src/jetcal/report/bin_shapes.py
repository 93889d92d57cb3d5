"""Each bin's raw response distribution, in a form that is ready to draw."""

from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.table import Table
from jetcal.response.histogram_set import RAW
from jetcal.study.result import Study

SLICES = 30


@dataclass(frozen=True)
class BinShapes:
    """For each of `rows`, the weight in equal slices from `low` to `high`, the highest being 1.

    `fit_height` is the top of the Gaussian with the row's centre and width that holds as much
    weight within ±1σ as the jets do.
    """

    rows: Table
    low: Floats
    high: Floats
    heights: Floats
    fit_height: Floats


def bin_shapes(study: Study, rows: Table, region: int) -> BinShapes:
    """`rows` are the region's rows of the closure table, for one estimator."""
    rows, histogram = rows.where(rows["jets"] > 0), study._histograms.histograms[RAW]
    edges = np.array(histogram.binning.edges)
    starts, stops = (np.searchsorted(edges, rows[name]).tolist() for name in ("x_low", "x_high"))
    pooled = histogram.cells(region).pooled(list(zip(starts, stops, strict=True)))
    limits = pooled.quantiles(np.array([0.005, 0.995]))
    low, high = np.clip(np.nan_to_num(limits, nan=1.0), pooled.edges[0], pooled.edges[-1]).T
    margin = 0.1 * (high - low) + 0.002 * np.abs(high)
    low, high = low - margin, high + margin
    counts = pooled.rebinned(np.linspace(low, high, SLICES + 1, axis=1))[0]
    top = np.maximum(np.abs(counts).max(axis=1), 1e-300)
    centre, width = rows["response"], np.maximum(rows["resolution_uncalibrated"], 1e-12)
    core = pooled.rebinned(np.nan_to_num(np.column_stack([centre - width, centre + width])))[0]
    density = core[:, 0] / (0.6827 * np.sqrt(2 * np.pi) * width)
    return BinShapes(rows, low, high, counts / top[:, None], density * (high - low) / SLICES / top)
