"""From histograms to the closure table: what was measured, beside what was predicted."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.table import Table, stack
from jetcal.calibration.curve import Curve
from jetcal.calibration.data import CalibrationData
from jetcal.calibration.points import POINT_JETS
from jetcal.kernels import fill
from jetcal.response.binning import Span
from jetcal.response.distributions import Distributions
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.reading import Reading
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.study.closure_table import COLUMNS, NARROW, ClosureTable
from jetcal.study.distortion import distorted_bins
from jetcal.study.engine import Progress
from jetcal.study.tally import RAW, Tally, calibrated_name
from jetcal.theory.carry import carry
from jetcal.theory.series import Series

Expectation = Callable[[int, Distributions, Curve], Distributions]
"""For a region and its raw cells, what a model expects of them after inverting the curve."""

# An automatic bin has this many effective jets, unless that would make it wide, and up to
# `_PLENTY` times more, which measures a resolution of 15% to a third of a percent.
_USUAL_JETS, _PLENTY = 100, 30


def _cells(histogram: ResponseHistogram, region: int) -> Distributions:
    """A bin that the user gave is averaged with the sample's own spectrum, as they would do it."""
    given = histogram.binning.bins is not None
    return histogram.cells(region) if given else histogram.flattened_cells(region)


def _bins(reading: Reading) -> Sequence[Span]:
    if reading.binning.bins is not None:
        return reading.binning.bins
    fewest = POINT_JETS * reading.estimator.fewest_jets
    usual = max(fewest, _USUAL_JETS)
    groups = reading.groups(fewest, _PLENTY * usual, usual) or [(0, len(reading.cells))]
    return [*((start, after[0]) for (start, _), after in itertools.pairwise(groups)), groups[-1]]


@dataclass(frozen=True)
class ClosureMeasurement:
    """Without calibrated histograms in the tally, closure is that of the carried raw ones."""

    tally: Tally
    thresholds: Sequence[RegionThresholds]
    recover: bool
    expectation: Expectation | None = None

    def table(self, calibrations: Sequence[CalibrationData], progress: Progress) -> ClosureTable:
        tables, regions = [], self.tally.binning.regions
        counts_unmatched = bool(self.tally.histograms[RAW].sums[..., fill.LOST_W2].any())
        for calibration, region in itertools.product(calibrations, range(regions.count)):
            names = {"estimator": calibration.estimator.name, "method": calibration.method}
            values = self._measure(calibration, region, counts_unmatched)
            ordered = {name: values.get(name, np.nan) for name in COLUMNS}
            tables.append(Table({**names, **regions.columns(region), **ordered}))
            progress("measuring closure", len(tables), len(calibrations) * regions.count)
        return ClosureTable(stack(tables))

    def _measure(
        self, calibration: CalibrationData, region: int, counts_unmatched: bool
    ) -> dict[str, Any]:
        binning, histograms = self.tally.binning, self.tally.histograms
        cells, estimator = _cells(histograms[RAW], region), calibration.estimator
        reading = Reading(cells, binning, estimator, self.thresholds[region], self.recover)
        spans = _bins(reading)
        rows, raw = cells.pooled(spans), reading.measure(spans)
        low, high = np.array([binning.bounds(span) for span in spans]).T
        x = np.where(high < NARROW * low, (low + high) / 2, np.clip(rows.mean_truth, low, high))
        values: dict[str, Any] = {
            "x": x,
            "x_low": low,
            "x_high": high,
            "jets": histograms[RAW].cells(region).pooled(spans).jets.astype(np.int64),
            "effective_jets": rows.effective_jets,
            "response": raw.centre,
            "response_error": raw.centre_error,
            "resolution_uncalibrated": raw.width,
            "distorted": False,
        }
        if counts_unmatched:
            values |= {"efficiency": rows.efficiency, "efficiency_error": rows.efficiency_error}

        # A region that spans several of the calibration's has no one curve to predict with.
        own = calibration.served_regions.containing(binning.regions.bounds(region))
        curve = None
        calibrate: Callable[[Floats], Floats] = np.asarray
        if own is not None:
            part = calibration.parts[own]
            curve, calibrate = part.curve, part.curve.inverse
            expected = (
                self.expectation(region, cells, curve)
                if self.expectation
                else carry(cells, binning, curve)
            )
            measured = predicted = reading.measure(spans, expected, calibrate)
            series = Series(curve, x, part.fit.curve(x), raw.width * x)
            values |= series.columns(estimator.name)
            values |= {"closure_exact": predicted.centre, "resolution_exact": predicted.width}
            values["distorted"] = distorted_bins(reading, spans, curve, predicted)
        if histogram := histograms.get(calibrated_name(estimator.name)):
            if curve is None:
                # Nor is it known where the threshold lands, so nothing can be recovered.
                reading = Reading(cells, binning, estimator, reading.thresholds)
            measured = reading.measure(spans, _cells(histogram, region), calibrate)
        values["status"] = np.where(
            measured.usable & ~raw.usable, raw.status, measured.status
        ).astype(str)
        values |= {"closure": measured.centre, "closure_error": measured.centre_error}
        return values | {"resolution": measured.width, "resolution_error": measured.width_error}
