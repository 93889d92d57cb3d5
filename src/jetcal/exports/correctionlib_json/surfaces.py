"""A smooth step or an offset step as a correction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.official import nodes
from jetcal.calibration.steps.offset import PILEUP_IN_JET, OffsetStep
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.calibration.surface import Surface
from jetcal.exports.correctionlib_json import cells
from jetcal.exports.correctionlib_json.polynomials import PolynomialWriter
from jetcal.exports.request import ExportRequest
from jetcal.kernels.surfaces import OCTAVE_PIECES
from jetcal.response.regions import Regions

# The boxes that a step may have, by its number of features. Five features with six pairs then take
# under 20 MB compressed.
_MOST_BOXES = {0: 1000, 1: 20_000, 2: 16_000}


@dataclass(frozen=True)
class _End:
    """The raw value at which a surface is frozen, for each cell of its features.

    `rules` hold a value to it. Within a cell it lies between `least` and `most`.
    """

    rules: list[nodes.Node]
    least: Floats
    most: Floats


def _with_frozen_ends(
    reco: str, boxes: dict[float, nodes.Node], last_edge: float, bottom: _End, top: _End, cell: int
) -> nodes.Node:
    """The `boxes` of one cell, by their lower edge. Only those at the ends pay for a rule."""
    edges = [*boxes, last_edge]
    contents = list(boxes.values())
    first = max(int(np.searchsorted(edges, bottom.most[cell])), 1)
    stop = min(int(np.searchsorted(edges, top.least[cell], "right")), len(contents)) - 1

    def held(end: _End, node: nodes.Node) -> nodes.Node:
        return nodes.transform(reco, end.rules[cell], node)

    def among(start: int, end: int) -> nodes.Node:
        if end - start == 1:
            return contents[start]
        return nodes.binning(reco, edges[start : end + 1], contents[start:end])

    if first > stop:
        return held(bottom, held(top, among(0, len(contents))))
    outer = held(bottom, among(0, first)), held(top, among(stop, len(contents)))
    inner_edges = [edges[0], *edges[first : stop + 1], last_edge]
    return nodes.binning(reco, inner_edges, [outer[0], *contents[first:stop], outer[1]])


@dataclass
class SurfaceWriter:
    """Builds the nodes of one step, and collects the `formulas` that they refer to."""

    step: SmoothStep | OffsetStep
    request: ExportRequest
    tolerance: float
    formulas: list[nodes.Node] = field(default_factory=list)

    @property
    def _surface(self) -> Surface:
        return self.step.fit.surface

    @cached_property
    def _continued(self) -> Surface:
        return replace(self._surface, extrapolation="linear")

    @property
    def _regions(self) -> Regions:
        return self.step.served_regions if isinstance(self.step, SmoothStep) else Regions()

    def _input(self, axis: FeatureAxis) -> str:
        """Inside an offset, the input for rho is turned into rho × area."""
        return self.request.input_name("rho" if axis.name == PILEUP_IN_JET else axis.name)

    def _variables(self, known: Sequence[FeatureAxis], points: Floats) -> dict[str, Floats]:
        missing = dict.fromkeys(self._surface.grid.names, np.full(len(points), np.nan))
        return missing | {axis.name: points[:, k] for k, axis in enumerate(known)}

    def _at_end(
        self, x: float, region: int, known: Sequence[FeatureAxis], points: Floats
    ) -> Floats:
        regions = np.full(len(points), region, np.int32)
        return self._surface(
            np.full(len(points), x), self._variables(known, points[:, 1:]), regions
        )[0]

    def _calibrate(self, region: int, known: Sequence[FeatureAxis], points: Floats) -> Floats:
        """A frozen factor is left to `_with_frozen_ends`, so the table has no kink to follow."""
        surface = self._continued
        variables = self._variables(known, points[:, 1:])
        regions = np.full(len(points), region, np.int32)
        x = surface.inverse(points[:, 0], variables, regions, np.empty(len(points)))
        if isinstance(self.step, OffsetStep):
            return surface(x, variables | {PILEUP_IN_JET: np.zeros(len(x))}, regions)[0]
        return x

    def _raw_edges(self, region: int) -> Floats:
        surface = self._surface
        grid = self._surface.grid
        lowest = (surface.coefficients[region][..., :4] @ OCTAVE_PIECES[:, 0]).min()
        highest = (surface.coefficients[region][..., -4:] @ OCTAVE_PIECES.sum(axis=1)).max()
        octaves = grid.start * 2.0 ** np.arange(grid.octaves + 1)
        edges = np.array([lowest, *octaves[(octaves > lowest) & (octaves < highest)], highest])
        if surface.extrapolation == "linear":  # A straight box at each end, which then runs on.
            return np.array([lowest - 4 * grid.start, *edges, 16 * highest])
        return edges

    def _end(
        self, is_top: bool, region: int, known: Sequence[FeatureAxis], edges: Sequence[Floats]
    ) -> _End:
        grid = self._surface.grid
        x = grid.stop if is_top else grid.start
        low, high = cells.grid_boxes([np.array([0.0, 1.0]), *edges])
        terms = cells.fit_boxes(partial(self._at_end, x, region, known), low, high)
        inputs = [self.request.reco, *map(self._input, known)]
        writer = PolynomialWriter(inputs, "min(x,{})" if is_top else "max(x,{})", self.formulas)
        rules = writer.leaves(terms, low, high, np.full(len(low), x * self.tolerance / 10))
        middle, *others = terms.reshape(len(low), -1).T
        reach = np.abs(others).sum(axis=0)
        return _End(rules, middle - reach, middle + reach)

    def _table(self, region: int, known: Sequence[FeatureAxis]) -> nodes.Node:
        """For jets whose features other than `known` are missing.

        Each feature gets a further bin at both ends. The surface is constant along it there, so
        those bins serve all values beyond, and no time goes to holding a value within its range.
        """
        grid = self._surface.grid
        is_frozen = self._surface.extrapolation == "constant"
        reco, *features = inputs = [self.request.reco, *map(self._input, known)]
        raw_edges = self._raw_edges(region)
        edges = [np.pad(axis.breaks, 1, "reflect", reflect_type="odd") for axis in known]
        # With a frozen factor, the table is never read below the start of the surface.
        least = grid.start / (1 if is_frozen else 4)
        table = cells.CellTable(inputs, self.formulas, self.tolerance, least)
        is_complete = len(known) == len(grid.names)
        most = _MOST_BOXES[len(known)] // (self._regions.count * (1 if is_complete else 10))
        calibrate = partial(self._calibrate, region, known)
        if not is_frozen:
            return table.node(calibrate, [raw_edges, *edges], most)
        bottom, top = (self._end(is_top, region, known, edges) for is_top in (False, True))
        is_read = (raw_edges[1:] > bottom.least[:, None]) & (raw_edges[:-1] < top.most[:, None])
        low, high = (corners[is_read.ravel()] for corners in cells.grid_boxes([raw_edges, *edges]))
        boxes = iter(table.boxes(calibrate, low, high, most))
        by_cell = []
        for cell, read in enumerate(map(np.flatnonzero, is_read)):
            own = {float(raw_edges[k]): next(boxes) for k in read}
            last_edge = float(raw_edges[read[-1] + 1])
            by_cell.append(_with_frozen_ends(reco, own, last_edge, bottom, top, cell))
        return cells.nested(features, edges, by_cell)

    def _with_features(
        self, region: int, known: Sequence[FeatureAxis], rest: Sequence[FeatureAxis]
    ) -> nodes.Node:
        """correctionlib sends NaN to a binning's overflow."""
        if not rest:
            return self._table(region, known)
        axis = rest[0]
        name = self._input(rest[0])
        node = self._with_features(region, [*known, axis], rest[1:])
        if axis.periodic:
            node = nodes.transform(name, nodes.formula("atan2(sin(x),cos(x))", name), node)
        elif axis.name == "abseta":
            node = nodes.absolute(name, node)
        node = nodes.binning(
            name, [-math.inf, math.inf], [node], self._with_features(region, known, rest[1:])
        )
        if axis.name == PILEUP_IN_JET:
            node = nodes.transform(
                name, nodes.formula("x*y", name, self.request.input_name("area")), node
            )
        return node

    def data(self) -> nodes.Node:
        axes = [axis for axis in self._surface.grid.axes if axis.name]
        if len(set(map(self._input, axes))) < len(axes):
            raise JetcalError(f"the two features of the step {self.step.label} are the same input")
        tables = [self._with_features(region, [], axes) for region in range(self._regions.count)]
        return nodes.by_region(
            self._regions, tables, self.request.input_name, keep_sign="eta" in self.step.variables
        )
