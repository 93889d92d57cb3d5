"""The step for the mass as nodes, and the correction of eta.

correctionlib cannot iterate, so the solution of `MassStep` is tabulated against the first guess of
the truth value and the mass ratio after its features. Inside these nodes the input for the mass
holds the raw mass over the raw value, which the steps before do not change.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.version import __version__
from jetcal.calibration.eta_correction import EtaCorrection
from jetcal.calibration.official import nodes
from jetcal.calibration.official.names import ETA_CORRECTION, MASS_INPUT, MASS_SCALE
from jetcal.calibration.steps.mass import LOG_TRUTH, TINY, MassStep
from jetcal.calibration.steps.step import Step
from jetcal.exports.correctionlib_json import cells
from jetcal.exports.correctionlib_json.factors import (
    CHAIN_TOLERANCE,
    Factor,
    factors_of,
    in_turn,
    own_inputs,
    rewritten,
    times,
)
from jetcal.exports.cubic_pieces import LOWEST_RECO
from jetcal.exports.request import ExportRequest

# A table reaches this factor beyond the knots, where every factor has been frozen.
_REACH = 4
# The boxes of one table for all regions together, and the fewest for one region.
_MOST_BOXES = 12_000
_FEWEST_BOXES = 400


def _octaves(low: float, high: float) -> Floats:
    return np.geomspace(low, high, math.ceil(math.log2(high / low)) + 1)


def _table(
    function: cells.Function,
    inputs: Sequence[str],
    edges: Sequence[Floats],
    boxes: int,
    formulas: list[nodes.Node],
) -> nodes.Node:
    """The factor `function` / first input, with both inputs held within their edges."""
    table = cells.CellTable(inputs, formulas, CHAIN_TOLERANCE / 4, least_scale=0.0)
    node = table.node(function, edges, boxes)
    for name, own in zip(inputs, edges, strict=True):
        node = nodes.clipped(name, float(own[0]), float(own[-1]), node)
    return node


@dataclass(frozen=True)
class _MassWriter:
    step: MassStep
    request: ExportRequest

    @cached_property
    def _features(self) -> list[Factor]:
        """Factors on the mass ratio, where the raw value's input holds the first guess."""
        reco = self.request.reco
        renamed = {LOG_TRUTH: reco}
        found = []
        for step in self.step.features:
            (factor,) = factors_of(replace(self.request, reco=MASS_INPUT), step)
            node = rewritten(factor.node, 0, renamed)
            node = nodes.transform(reco, nodes.formula("log(x)", reco), node)
            found.append(
                replace(factor, node=node, formulas=rewritten(factor.formulas, 0, renamed))
            )
        return found

    def _solved(self, region: int, first_x: Floats, ratio: Floats) -> tuple[Floats, Floats]:
        """The factor on the value, and the calibrated mass over the first guess."""
        middle = self.step.value_curve.served_regions[region].middle
        variables = {name: np.full(len(ratio), float(value)) for name, value in middle.items()}
        y = self.step.value_curve.input_for(first_x, variables)
        solution = self.step.solve(y, ratio, variables)
        return solution.output / y, solution.ratio * solution.x / first_x

    def _value(self, region: int, points: Floats) -> Floats:
        return points[:, 0] * self._solved(region, points[:, 0], points[:, 1])[0]

    def _mass(self, region: int, points: Floats) -> Floats:
        return self._solved(region, points[:, 1], points[:, 0])[1]

    def _tables(self, function: Callable[[int, Floats], Floats], inputs: list[str]) -> Factor:
        """The factor on the first of the `inputs`."""
        step = self.step
        reco = self.request.reco
        regions = step.value_curve.served_regions
        boxes = max(_MOST_BOXES // regions.count, _FEWEST_BOXES)
        grid = step.ratio_surface.fit.surface.grid
        tables = []
        formulas: list[nodes.Node] = []
        for region, part in enumerate(step.value_curve.parts):
            low, high = part.curve.x_range
            edges = {
                reco: np.array([low / _REACH, *_octaves(low, high), high * _REACH]),
                MASS_INPUT: _octaves(grid.start / _REACH, grid.stop * _REACH),
            }
            own = [edges[name] for name in inputs]
            tables.append(_table(partial(function, region), inputs, own, boxes, formulas))
        node = nodes.by_region(regions, tables, self.request.input_name)
        return Factor(node, formulas, {}, "")

    def _after_first_guess(self, node: nodes.Node, formulas: Sequence[nodes.Node]) -> Factor:
        """`node` gets the first guess x as the value, and the mass over that x.

        A jet whose mass is missing gets the factor 1.
        """
        reco = self.request.reco
        (curve,) = factors_of(self.request, self.step.value_curve)
        first_x = times(rewritten(curve.node, len(formulas)), reco)
        node = nodes.transform(MASS_INPUT, nodes.formula("x/y", MASS_INPUT, reco), node)
        node = nodes.transform(reco, first_x, node)
        node = nodes.transform(MASS_INPUT, nodes.formula("x*y", MASS_INPUT, reco), node)
        for name in (reco, MASS_INPUT):
            node = nodes.clipped(name, TINY, 1 / TINY, node)
        node = nodes.binning(MASS_INPUT, [-math.inf, math.inf], [node], flow=1.0)
        inputs = own_inputs(self.request, self.step)
        return Factor(node, [*formulas, *curve.formulas], inputs, "the step mass")

    def on_value(self) -> Factor:
        features, formulas = in_turn(self._features, MASS_INPUT)
        table = self._tables(self._value, [self.request.reco, MASS_INPUT])
        node = rewritten(table.node, len(formulas))
        node = nodes.transform(MASS_INPUT, times(features, MASS_INPUT), node)
        return self._after_first_guess(node, [*formulas, *table.formulas])

    def on_mass(self) -> Factor:
        """On the mass as the steps before have scaled it."""
        table = self._tables(self._mass, [MASS_INPUT, self.request.reco])
        return self._after_first_guess(*in_turn([*self._features, table], MASS_INPUT))


def _factors(request: ExportRequest, steps: Sequence[Step]) -> list[Factor]:
    found = []
    for step in steps:
        if isinstance(step, MassStep):
            found.append(_MassWriter(step, request).on_value())
        else:
            found += factors_of(request, step)
    return found


def _correction(
    request: ExportRequest, level: str, factors: Sequence[Factor], description: str, lowest: float
) -> dict[str, Any]:
    """The factor is 1 for a mass below `lowest`."""
    reco = request.reco
    node, formulas = in_turn(factors, reco)
    ratio = nodes.formula("x/(y+(y==0)*[0])", MASS_INPUT, reco, parameters=[LOWEST_RECO])
    node = nodes.transform(MASS_INPUT, ratio, node)
    if lowest > -math.inf:
        node = nodes.binning(MASS_INPUT, [lowest, math.inf], [node], flow=1.0)
    kinds = {name: kind for factor in factors for name, kind in factor.inputs.items()}
    inputs = list(dict.fromkeys(["JetEta", reco, MASS_INPUT, *kinds]))
    return nodes.correction(request.official.at(level), description, inputs, node, formulas, kinds)


def joint_corrections(request: ExportRequest, level: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The whole factor on the raw value as this `level`, and the whole one on the raw mass."""
    chain = request.chain
    reco = request.reco
    step = chain.mass_step
    assert step is not None
    position = chain.earlier.index(step)
    before = _factors(request, chain.earlier[:position])
    on_value = [*before, *_factors(request, chain.steps[position:])]
    on_mass = [*before, _MassWriter(step, request).on_mass()]
    given = f"from the raw {reco} and the raw {MASS_INPUT}. jetcal {__version__}"
    return (
        _correction(request, level, on_value, f"Whole factor on {reco}, {given}", -math.inf),
        _correction(request, MASS_SCALE, on_mass, f"Whole factor on {MASS_INPUT}, {given}", 0.0),
    )


def eta_correction(request: ExportRequest, correction: EtaCorrection) -> dict[str, Any]:
    """The shift is tabulated as the factor 1 + shift on the value."""
    reco = request.reco
    low, high = correction.curve.parts[0].curve.x_range
    breaks = correction.surface.axes[0].breaks
    edges = [
        np.array([low / _REACH, *_octaves(low, high), high * _REACH]),
        np.array([breaks[0] - 1, *breaks, breaks[-1] + 1]),
    ]

    def shifted(points: Floats) -> Floats:
        x, eta = points.T
        return np.asarray(x * (1 + correction(x, eta) - eta))

    inputs = [reco, "JetEta"]
    formulas: list[nodes.Node] = []
    factor = _table(shifted, inputs, edges, _MOST_BOXES, formulas)
    node = nodes.transform(reco, factor, nodes.formula("x-1", reco))
    description = f"To be added to the raw JetEta, at the corrected {reco}. jetcal {__version__}"
    name = request.official.at(ETA_CORRECTION)
    return nodes.correction(name, description, inputs[::-1], node, formulas)
