"""Each step as a node that gives a factor, and several of those in turn."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.calibration.curve import Curve
from jetcal.calibration.official import nodes
from jetcal.calibration.official.names import (
    RECO_INPUTS,
)
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.steps.external import ExternalStep
from jetcal.calibration.steps.offset import OffsetStep
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.calibration.steps.step import Step
from jetcal.exports.correctionlib_json.surfaces import SurfaceWriter
from jetcal.exports.cubic_pieces import FORMULA, LOWEST_RECO, cubic_pieces
from jetcal.exports.request import ExportRequest

CURVE_TOLERANCE = 1e-6
CHAIN_TOLERANCE = 1e-4

# Every level has this input, and needs it no more once a factor is known.
SPARE_INPUT = "JetEta"


@dataclass(frozen=True)
class Factor:
    """A node that gives a factor on the running value.

    Attributes
    ----------
    formulas
        Those that the node refers to by their number.
    inputs
        The type of each input that it uses.
    is_offset
        Whether it takes off pileup.
    """

    node: nodes.Node
    formulas: Sequence[nodes.Node]
    inputs: dict[str, str]
    label: str
    is_offset: bool = False


def rewritten(node: Any, first_formula: int = 0, renamed: Mapping[str, str] = {}) -> Any:
    """With its formulas counted from `first_formula`, and with some inputs `renamed`."""
    if isinstance(node, list | tuple):
        return [rewritten(part, first_formula, renamed) for part in node]
    if not isinstance(node, dict) or not (first_formula or renamed):
        return node
    if node.get("nodetype") == "formularef":
        return node | {"index": node["index"] + first_formula}
    parts = {key: rewritten(part, first_formula, renamed) for key, part in node.items()}
    if "input" in node:
        parts["input"] = renamed.get(node["input"], node["input"])
    for key in {"inputs", "variables"} & set(node):
        parts[key] = [renamed.get(name, name) for name in node[key]]
    return parts


def times(factor: nodes.Node, name: str) -> nodes.Node:
    """The node for an input times a factor."""
    return nodes.transform(SPARE_INPUT, factor, nodes.formula("x*y", SPARE_INPUT, name))


def in_turn(factors: Sequence[Factor], reco: str) -> tuple[nodes.Node, list[nodes.Node]]:
    """One node for several factors, each on the result of the one before, and its formulas.

    correctionlib cannot multiply two nodes. But a transform puts the value of one node in place of
    an input, for a second node to use. So each factor is parked in the spare input, and multiplied
    onto the running value there. The last value is parked likewise, and divided by the first.
    """
    if len(factors) < 2:
        return (factors[0].node, list(factors[0].formulas)) if factors else (1.0, [])
    formulas: list[nodes.Node] = []
    values = []
    for factor in factors:
        node = rewritten(factor.node, len(formulas))
        values.append(times(node, reco))
        formulas += factor.formulas
    result = values.pop()
    for value in reversed(values):
        result = nodes.transform(reco, value, result)
    ratio = nodes.transform(SPARE_INPUT, result, nodes.formula("x/y", SPARE_INPUT, reco))
    never_zero = nodes.formula("x+(x==0)*[0]", reco, parameters=[LOWEST_RECO])
    return nodes.transform(reco, never_zero, ratio), formulas


def _curve_node(curve: Curve, reco: str, through_zero: bool) -> nodes.Node:
    """An earlier step with linear extrapolation may hand on a value below zero."""
    through_zero = through_zero and curve.extrapolation == "linear"
    pieces = cubic_pieces(curve, CURVE_TOLERANCE / 5, through_zero)
    knots = pieces.knots.tolist()
    cubics = [
        nodes.formula_reference(0, [z, y, *higher])
        for y, (z, *higher) in zip(knots, pieces.terms.tolist(), strict=False)
    ]
    if through_zero:
        return nodes.binning(reco, knots, cubics)
    # The outer bins hold the frozen factors, and serve all values beyond.
    first, last = (curve.inverse(pieces.knots[[0, -1]]) / pieces.knots[[0, -1]]).tolist()
    return nodes.binning(reco, [0.0, *knots, 2 * knots[-1]], [first, *cubics, last])


def own_inputs(request: ExportRequest, step: Step) -> dict[str, str]:
    names = [request.input_name(variable) for variable in step.variables]
    if request.reco in names:
        raise JetcalError(f"a variable and the raw value would both be the input {request.reco}")
    return dict.fromkeys(names, "real")


def external_factors(step: ExternalStep, reco: str) -> list[Factor]:
    corrections = {each["name"]: each for each in step.corrections["corrections"]}
    stack = [step.name]
    own_reco = set(step.inputs) & set(RECO_INPUTS.values())
    for compound in step.corrections["compound_corrections"]:
        is_product = compound["input_op"] == compound["output_op"] == "*"
        if not (is_product and set(compound["inputs_update"]) == own_reco):
            raise JetcalError(f"{step.name} is no product of factors, so it cannot be in another")
        stack = compound["stack"]
    renamed = dict.fromkeys(own_reco - {reco}, reco)
    return [
        Factor(
            node=rewritten(corrections[name]["data"], 0, renamed),
            formulas=rewritten(corrections[name].get("generic_formulas") or [], 0, renamed),
            inputs={
                renamed.get(i["name"], i["name"]): i["type"] for i in corrections[name]["inputs"]
            },
            label=name,
            is_offset=re.search(r"(^|_)L1(?!L2)", name) is not None,
        )
        for name in stack
    ]


def factors_of(request: ExportRequest, step: Step) -> list[Factor]:
    chain = request.chain
    reco = request.reco
    if isinstance(step, ExternalStep):
        return external_factors(step, reco)
    inputs = own_inputs(request, step)
    if isinstance(step, BinnedStep):
        curves = [_curve_node(part.curve, reco, bool(chain.earlier)) for part in step.parts]
        keep_sign = list(map(request.input_name, step.variables)).count("JetEta") > 1
        node = nodes.by_region(step.served_regions, curves, request.input_name, keep_sign=keep_sign)
        label = f"the curve of the {step.estimator.name} ({step.method} numerical inversion)"
        return [Factor(node, [nodes.formula(FORMULA, reco)], inputs, label)]
    if isinstance(step, SmoothStep | OffsetStep):
        writer = SurfaceWriter(step, request, CHAIN_TOLERANCE / (len(chain.earlier) + 1))
        node = writer.data()
        is_offset = isinstance(step, OffsetStep)
        return [Factor(node, writer.formulas, inputs, f"the step {step.label}", is_offset)]
    raise JetcalError(f"a step of the kind {step.kind} cannot be written for correctionlib")
