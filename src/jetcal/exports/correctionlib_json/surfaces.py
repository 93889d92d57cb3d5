"""A smooth step or an offset step as a correction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.official import nodes
from jetcal.calibration.steps.offset import PILEUP_IN_JET, OffsetStep
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.calibration.surface import Surface
from jetcal.exports.correctionlib_json import cells
from jetcal.exports.request import ExportRequest
from jetcal.kernels.surfaces import OCTAVE_PIECES
from jetcal.response.regions import Regions

# The boxes that a step may have, by its number of features. Five features with six pairs then take
# under 20 MB compressed.
_MOST_BOXES = {0: 1000, 1: 20_000, 2: 16_000}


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

    @property
    def _regions(self) -> Regions:
        return self.step.served_regions if isinstance(self.step, SmoothStep) else Regions()

    def _input(self, axis: FeatureAxis) -> str:
        """Inside an offset, the input for rho is turned into rho × area."""
        return self.request.input_name("rho" if axis.name == PILEUP_IN_JET else axis.name)

    def _formula(self, expression: str, inputs: Sequence[str]) -> int:
        if (node := nodes.formula(expression, *inputs)) not in self.formulas:
            self.formulas.append(node)
        return self.formulas.index(node)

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

    def _range_rule(self, region: int, known: Sequence[FeatureAxis]) -> nodes.Node:
        """Holds the raw value within the surface, whose ends are cubics in the features."""
        grid, size = self._surface.grid, len(known) + 1
        edges = [np.array([0.0, 1.0]), *(axis.breaks for axis in known)]
        low, high = cells.grid_boxes(edges)
        bottom, top = (
            cells.fit_boxes(partial(self._at_end, x, region, known), low, high)[:, 0]
            for x in (grid.start, grid.stop)
        )
        lowest, after = cells.polynomial(size, 1, 2 * size)
        inputs = [self.request.reco, *map(self._input, known)]
        index = self._formula(f"min(max(x,{lowest}),{cells.polynomial(size, 1, after)[0]})", inputs)
        leaves = [
            nodes.formula_reference(
                index,
                [
                    *cells.corner_parameters(*box),
                    *(float(f"{term:.9g}") for term in (*np.ravel(a), *np.ravel(b))),
                ],
            )
            for *box, a, b in zip(low, high, bottom, top, strict=True)
        ]
        return cells.nested(inputs[1:], edges[1:], leaves)

    def _table(self, region: int, known: Sequence[FeatureAxis]) -> nodes.Node:
        """For jets whose features other than `known` are missing."""
        surface, grid = self._surface, self._surface.grid
        # A frozen factor is left to `_range_rule`, so that the table has no kink to follow.
        continued = replace(surface, extrapolation="linear")

        def calibrate(points: Floats) -> Floats:
            variables, regions = (
                self._variables(known, points[:, 1:]),
                np.full(len(points), region, np.int32),
            )
            x = continued.inverse(points[:, 0], variables, regions, np.empty(len(points)))
            if isinstance(self.step, OffsetStep):
                return continued(x, variables | {PILEUP_IN_JET: np.zeros(len(x))}, regions)[0]
            return x

        ends = (
            surface.coefficients[region][..., :4] @ OCTAVE_PIECES[:, 0],
            surface.coefficients[region][..., -4:] @ OCTAVE_PIECES.sum(axis=1),
        )
        lowest, highest = ends[0].min(), ends[1].max()
        octaves = grid.start * 2.0 ** np.arange(grid.octaves + 1)
        raw_edges = np.array([lowest, *octaves[(octaves > lowest) & (octaves < highest)], highest])
        if surface.extrapolation == "linear":  # A straight box at each end, which then runs on.
            raw_edges = np.array([lowest - 4 * grid.start, *raw_edges, 16 * highest])
        inputs = [self.request.reco, *map(self._input, known)]
        formula = self._formula(cells.factor_formula(len(inputs)), inputs)
        # With a frozen factor, the table is never read below the start of the surface.
        least = grid.start / (1 if surface.extrapolation == "constant" else 4)
        table = cells.CellTable(inputs, formula, self.tolerance, least)
        is_complete = len(known) == len(grid.names)
        boxes = _MOST_BOXES[len(known)] // (
            self._regions.count if is_complete else 10 * self._regions.count
        )
        node = table.node(calibrate, [raw_edges, *(axis.breaks for axis in known)], boxes)
        if surface.extrapolation == "constant":
            node = nodes.transform(self.request.reco, self._range_rule(region, known), node)
        return node

    def _with_features(
        self, region: int, known: Sequence[FeatureAxis], rest: Sequence[FeatureAxis]
    ) -> nodes.Node:
        """Hold each feature within its axis. correctionlib sends NaN to a binning's overflow."""
        if not rest:
            return self._table(region, known)
        axis, name = rest[0], self._input(rest[0])
        node = self._with_features(region, [*known, axis], rest[1:])
        node = nodes.clipped(name, float(axis.breaks[0]), float(axis.breaks[-1]), node)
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
