"""The centre and the width of reco against truth alone, which the surfaces start from."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jetcal.base.arrays import Floats, Variables
from jetcal.calibration.fit import fit_response
from jetcal.calibration.points import measure_points
from jetcal.calibration.steps.offset import with_pileup_in_jet
from jetcal.calibration.steps.step import Step, apply_steps
from jetcal.execution.job import ArraySums
from jetcal.features.model import BLOCK, FitJets, ResidualMeasurement, ResponseModel
from jetcal.features.selection import JetSelection
from jetcal.kernels.locate import Indices
from jetcal.response.binning import Binning
from jetcal.response.distributions import ratio
from jetcal.response.estimators import estimator_named
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.pairs import Pairs
from jetcal.response.region_response import RegionResponse
from jetcal.response.response_map import REGION

# The knots of a surface double from a positive value, so its jets need a centre clear of zero.
_LEAST_CENTRE_IN_WIDTHS = 0.3
# Keeps the pulls of noiseless jets finite.
_LEAST_RESOLUTION = 1e-4


@dataclass(frozen=True)
class FirstFit:
    """Makes `FitJets` of selected pairs, with their reco value after the `fixed` steps.

    `centres` and `widths` are given at the edges of the truth cells, for each region or for all
    together. They are NaN where the jets were too few. For the offset, `areas` has the mean
    area in each cell, which stands in for a jet's own: large jets differ from small ones even
    without pileup, so only the change with rho measures it.
    """

    selection: JetSelection
    fixed: tuple[Step, ...]
    centres: Floats
    widths: Floats
    areas: Floats | None = None
    starts_from_truth: bool = False

    @classmethod
    def of(
        cls, sample: Pairs, selection: JetSelection, fixed: Sequence[Step], binning: Binning
    ) -> "FirstFit":
        """`binning` has the cells of the selection, and its regions or none."""
        histogram = ResponseHistogram(binning)
        edges = np.array(binning.edges)
        reco = apply_steps(fixed, sample.reco, sample.variables)
        histogram.fill(
            sample.truth, reco, sample.weight, _regions_of(sample, binning.regions.count)
        )
        centres, widths = np.full((2, binning.regions.count, len(edges)), np.nan)
        for region in range(binning.regions.count):
            response = RegionResponse(histogram.cells(region), binning, estimator_named("median"))
            if fit := fit_response(measure_points(response)[0], "linear"):
                points = fit.points
                low, high = fit.curve.x_range
                inside = slice(
                    max(np.searchsorted(edges, low, "right") - 1, 0),
                    np.searchsorted(edges, high) + 1,
                )
                x = edges[inside]
                centres[region, inside] = fit.curve(x)
                relative = np.maximum(points.width, _LEAST_RESOLUTION * np.abs(points.response))
                widths[region, inside] = x * np.exp(
                    np.interp(np.log(x), np.log(points.x), np.log(relative))
                )
        return cls(selection, tuple(fixed), centres, widths)

    def with_mean_areas(self, sample: Pairs) -> "FirstFit":
        area = sample.variables["area"]
        known = np.isfinite(area)
        cell = self.selection.cells_of(sample.truth)[known]
        cells = self.selection.binning.cells
        jets = np.bincount(cell, minlength=cells).astype(np.float64)
        return replace(
            self, areas=ratio(np.bincount(cell, area[known], cells).astype(np.float64), jets)
        )

    def jets(self, selected: Pairs) -> FitJets:
        selection = self.selection
        variables = selected.variables
        region = _regions_of(selected, len(self.centres))
        cell = selection.cells_of(selected.truth)
        edges = np.array(selection.binning.edges)
        above_edge = selected.truth - edges.take(cell)
        entry = region * selection.binning.cells + cell
        centre, width = (
            table[:, :-1].take(entry) + above_edge * (np.diff(table) / np.diff(edges)).take(entry)
            for table in (self.centres, self.widths)
        )
        own = variables[REGION].astype(np.intp)
        floor, ceiling = (
            self._after_fixed_steps(limits.take(own), variables)
            for limits in (selection.floor, selection.ceiling)
        )
        reco = apply_steps(self.fixed, selected.reco, variables)
        if self.areas is not None:
            variables = with_pileup_in_jet({**variables, "area": self.areas[cell]})
        argument = selected.truth if self.starts_from_truth else centre
        jets = FitJets(
            reco=reco,
            argument=argument,
            centre=centre,
            width=width,
            weight=selected.weight,
            region=region,
            variables=variables,
            floor=floor,
            ceiling=ceiling,
            clearance=selection.clearance.take(own),
        )
        usable = np.isfinite(reco) & (centre > _LEAST_CENTRE_IN_WIDTHS * width)
        return jets if usable.all() else jets[np.flatnonzero(usable)]

    def _after_fixed_steps(self, limit: Floats, variables: Variables) -> Floats:
        if not (self.fixed and (finite := np.isfinite(limit)).any()):
            return limit
        return np.where(
            finite, apply_steps(self.fixed, np.where(finite, limit, 1), variables), limit
        )


def _regions_of(selected: Pairs, regions: int) -> Indices:
    return (selected.variables[REGION] * (regions > 1)).astype(np.int32)


@dataclass(frozen=True)
class PassOverAllJets:
    """Measures the residuals about a model on the pairs of a source."""

    first_fit: FirstFit
    model: ResponseModel
    measurement: ResidualMeasurement

    def empty(self) -> ArraySums:
        return ArraySums(self.measurement.empty())

    def prepare(self, pairs: Pairs) -> ArraySums:
        sums = self.empty()
        for start in range(0, len(pairs.truth), BLOCK):
            block = pairs.map_columns(operator.itemgetter(slice(start, start + BLOCK)))
            jets = self.first_fit.jets(self.first_fit.selection.select(block))
            self.measurement.add(self.model.residuals(jets), sums.arrays)
        return sums

    def add(self, prepared: ArraySums, total: ArraySums) -> None:
        total.add(prepared)
