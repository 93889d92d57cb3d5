"""Each bin's response distribution beside the fitted one, in a form that is ready to draw."""

from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.table import Table
from jetcal.calibration.chain import Chain
from jetcal.report.table_rows import chain_in
from jetcal.response.distributions import Distributions
from jetcal.response.histogram_set import RAW, calibrated_name
from jetcal.study.closure import closure_cells
from jetcal.study.distribution.prediction import expected_cells, modelled_region
from jetcal.study.result import Study
from jetcal.theory.calibrated import transform_histograms

SLICES = 30


def shows_calibrated(chain: Chain) -> bool:
    """The raw jets of a chain mix all values of its features, which its model does not know of."""
    return bool(chain.earlier)


@dataclass(frozen=True)
class BinHistograms:
    """For each of `rows` of the closure table, the `measured` jets and what the model `expected`.

    `expected` is empty where the table has no prediction.
    """

    rows: Table
    measured: Distributions
    expected: Distributions

    @classmethod
    def of(cls, study: Study, rows: Table, region: int, calibrated: bool) -> "BinHistograms":
        """`rows` are the region's rows of the closure table, for one estimator."""
        chain = chain_in(study, str(rows["estimator"][0]))
        rows = rows.where(rows["jets"] > 0)
        binning = study._histograms.binning
        cells = closure_cells(study._histograms[RAW], region)
        if calibrated and study.jet_by_jet:
            cells = closure_cells(study._histograms[calibrated_name(chain.estimator.name)], region)
        elif calibrated:
            own = chain.last.served_regions.containing(binning.regions[region])
            assert own is not None  # Such a study is refused.
            cells = transform_histograms(cells, binning, chain.last.parts[own].curve)
        starts = np.searchsorted(binning.edges, rows["x_low"]).tolist()
        stops = np.searchsorted(binning.edges, rows["x_high"]).tolist()
        spans = list(zip(starts, stops, strict=True))
        model = modelled_region(chain, binning.regions[region])
        expected = expected_cells(model, cells, calibrated) if model else cells
        is_predicted = np.isfinite(rows["closure_predicted"])
        return cls(rows, cells.pooled(spans), expected.pooled(spans).reweighted(1.0 * is_predicted))


@dataclass(frozen=True)
class BinShapes:
    """For each of `rows`, the weight in equal slices from `low` to `high`, the highest being 1.

    `model` is the same for the fitted distribution, and `centre` what the estimator measured.
    """

    rows: Table
    low: Floats
    high: Floats
    centre: Floats
    heights: Floats
    model: Floats


def bin_shapes(study: Study, rows: Table, region: int, left_out: float) -> BinShapes:
    """The slices reach a little past where the share `left_out` of the jets lies on either side."""
    calibrated = shows_calibrated(chain_in(study, str(rows["estimator"][0])))
    found = BinHistograms.of(study, rows, region, calibrated)
    edges = found.measured.edges
    limits = found.measured.quantiles(np.array([left_out, 1 - left_out]))
    low, high = np.clip(np.nan_to_num(limits, nan=1.0), edges[0], edges[-1]).T
    margin = 0.1 * (high - low) + 0.002 * np.abs(high)
    cuts = np.linspace(low - margin, high + margin, SLICES + 1, axis=1)
    counts = found.measured.rebinned(cuts)[0]
    top = np.maximum(np.abs(counts).max(axis=1, keepdims=True), 1e-300)
    return BinShapes(
        rows=found.rows,
        low=cuts[:, 0],
        high=cuts[:, -1],
        centre=found.rows["closure" if calibrated else "response"],
        heights=counts / top,
        model=found.expected.rebinned(cuts)[0] / top,
    )
