"""From histograms to the closure table: what was measured, beside what was predicted."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from jetcal.base.arrays import Bools, Floats
from jetcal.base.progress import Progress
from jetcal.base.table import Table, stack
from jetcal.calibration.chain import Chain
from jetcal.calibration.curve import Curve
from jetcal.calibration.points import POINT_JETS
from jetcal.kernels import fill
from jetcal.response.binning import Span
from jetcal.response.distributions import Distributions
from jetcal.response.estimators.estimator import Estimates
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.histogram_set import RAW, HistogramSet, calibrated_name
from jetcal.response.region_response import RegionResponse, responses_in
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.sources.source import Expectation
from jetcal.study.closure_table import COLUMNS, NARROW, ClosureTable
from jetcal.study.distribution.prediction import QUANTITIES, Agreement, Prediction
from jetcal.theory.calibrated import transform_histograms
from jetcal.theory.series import TaylorSeries

# Changes below the usual aims for closure and for resolution, or below two errors, are not marked.
_NOTABLE_CLOSURE = 0.01
_NOTABLE_RESOLUTION = 0.1
_ERRORS = 2


def distorted_bins(
    response: RegionResponse, spans: Sequence[Span], curve: Curve, frozen: Estimates
) -> Bools:
    """Where the same jets come out differently if the curve is continued with its last slope.

    Beyond the fitted range the default calibration keeps z / y, so its slope jumps at the ends
    unless the response is flat there. Jets of the outer bins fluctuate across that kink.

    `frozen` is what `spans` measure once the cells are carried through `curve`.
    """
    if curve.extrapolation == "linear":
        return np.zeros(len(spans), dtype=bool)
    linear = curve.continued()
    continued = response.measure(
        spans, transform_histograms(response.cells, response.binning, linear), linear.inverse
    )
    in_closure = np.maximum(_NOTABLE_CLOSURE, _ERRORS * frozen.centre_error)
    in_resolution = np.maximum(_NOTABLE_RESOLUTION * continued.width, _ERRORS * frozen.width_error)
    changed = (np.abs(frozen.centre - continued.centre) > in_closure) | (
        np.abs(frozen.width - continued.width) > in_resolution
    )
    return np.asarray(changed & frozen.usable)


# An automatic bin has this many effective jets, unless that would make it wide, and up to
# `_PLENTY` times more, which measures a resolution of 15% to a third of a percent.
_USUAL_JETS = 100
_PLENTY = 30


def closure_cells(histogram: ResponseHistogram, region: int) -> Distributions:
    """The cells to measure closure in.

    A bin that the user gave is averaged with the weights as they are, as the user would do it.
    Automatic bins have the truth spectrum divided out.
    """
    given = histogram.binning.bins is not None
    return histogram.cells(region) if given else histogram.flattened_cells(region)


def _bins(response: RegionResponse) -> Sequence[Span]:
    """The bins that the user gave, or else runs of cells with enough jets for the estimator."""
    if response.binning.bins is not None:
        return response.binning.bins
    fewest = POINT_JETS * response.estimator.fewest_jets
    usual = max(fewest, _USUAL_JETS)
    groups = response.groups(fewest, _PLENTY * usual, usual) or [(0, len(response.cells))]
    return [*((start, after[0]) for (start, _), after in itertools.pairwise(groups)), groups[-1]]


@dataclass(frozen=True)
class ClosureMeasurement:
    """If `filled` has no calibrated histograms, the raw ones are transformed to stand in.

    `last_inputs` are, by estimator, the jets as the last step of a longer chain takes them. The
    predictions for such a chain need them.
    """

    filled: HistogramSet
    thresholds: Sequence[RegionThresholds]
    recover: bool
    expectation: Expectation | None = None
    last_inputs: Mapping[str, ResponseHistogram] = field(default_factory=dict)

    def table(
        self, chains: Sequence[Chain], progress: Progress
    ) -> tuple[ClosureTable, list[Agreement]]:
        """Also says how well each chain's closure and resolution agree with its predictions."""
        regions = self.filled.binning.regions
        tables: list[Table] = []
        agreements = []
        counts_unmatched = bool(self.filled.histograms[RAW].sums[..., fill.LOST_W2].any())
        cells_of = partial(closure_cells, self.filled.histograms[RAW])
        for chain in chains:
            step = chain.last
            recover = self.recover and not chain.earlier
            names = {"estimator": step.estimator.name, "method": step.method}
            responses = responses_in(
                cells_of, self.filled.binning, step.estimator, self.thresholds, recover
            )
            predicted = []
            for region, response in enumerate(responses):
                spans = _bins(response)
                values = self._measure(chain, region, response, spans, counts_unmatched)
                prediction = Prediction.of(chain, regions[region], response, spans)
                values |= prediction.columns if prediction else {}
                ordered = {name: values.get(name, np.nan) for name in COLUMNS}
                tables.append(Table({**names, **regions[region].columns, **ordered}))
                if prediction:
                    predicted.append((tables[-1], prediction))
                progress("measuring closure", len(tables), len(chains) * regions.count)
            agreements += [Agreement.of(step.estimator, name, predicted) for name in QUANTITIES]
        return ClosureTable(stack(tables)), list(filter(None, agreements))

    def _measure(
        self,
        chain: Chain,
        region: int,
        response: RegionResponse,
        spans: Sequence[Span],
        counts_unmatched: bool,
    ) -> dict[str, Any]:
        binning = self.filled.binning
        histograms = self.filled.histograms
        step = chain.last
        cells = response.cells
        estimator = step.estimator
        rows = cells.pooled(spans)
        raw = response.measure(spans)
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
            "doubted": raw.usable & response.doubted(spans),
        }
        if counts_unmatched:
            values |= {"efficiency": rows.efficiency, "efficiency_error": rows.efficiency_error}

        # A region that spans several of the calibration's has no one curve to predict with.
        own = step.served_regions.containing(binning.regions[region])
        curve = None
        calibrate: Callable[[Floats], Floats] = np.asarray
        inputs = self.last_inputs.get(estimator.name) if chain.earlier else histograms[RAW]
        if own is not None and inputs is not None:
            taken = (
                response
                if inputs is histograms[RAW]
                else replace(response, cells=closure_cells(inputs, region), binning=inputs.binning)
            )
            width = raw.width if taken is response else taken.measure(spans).width
            part = step.parts[own]
            curve = part.curve
            calibrate = part.curve.inverse
            expected = (
                self.expectation(region, cells, curve)
                if self.expectation
                else transform_histograms(taken.cells, taken.binning, curve)
            )
            measured = predicted = response.measure(spans, expected, calibrate)
            series = TaylorSeries(curve, x, part.fit.curve(x), width * x)
            values = series.columns(estimator) | values
            values |= {"closure_exact": predicted.centre, "resolution_exact": predicted.width}
            values["distorted"] = distorted_bins(taken, spans, curve, predicted)
        if histogram := histograms.get(calibrated_name(estimator.name)):
            if curve is None:
                # Nor is it known where the threshold lands, so nothing can be recovered.
                response = RegionResponse(cells, binning, estimator, response.thresholds)
            measured = response.measure(spans, closure_cells(histogram, region), calibrate)
        values["status"] = np.where(
            measured.usable & ~raw.usable, raw.status, measured.status
        ).astype(str)
        values |= {"closure": measured.centre, "closure_error": measured.centre_error}
        return values | {"resolution": measured.width, "resolution_error": measured.width_error}
