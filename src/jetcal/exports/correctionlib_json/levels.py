"""A chain as the four official levels, whose product is the whole calibration.

Many frameworks multiply those four by name and never load the compound. So every step has to lie
in one of them, and L2Relative holds all that have no other place.
"""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.version import __version__
from jetcal.calibration.chain import Chain
from jetcal.calibration.curve import Curve
from jetcal.calibration.official import nodes
from jetcal.calibration.official.names import (
    ABSOLUTE,
    COMPOUND,
    LEVELS,
    OFFSET,
    RECO_INPUTS,
    RELATIVE,
    RESIDUAL,
)
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.steps.external import ExternalStep
from jetcal.calibration.steps.offset import OffsetStep
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.calibration.steps.step import Step
from jetcal.exports.correctionlib_json.surfaces import SurfaceWriter
from jetcal.exports.cubic_pieces import FORMULA, LOWEST_RECO, cubic_pieces
from jetcal.exports.eta_bins import is_eta
from jetcal.exports.request import ExportRequest

CURVE_TOLERANCE = 1e-6
CHAIN_TOLERANCE = 1e-4

# Every level has this input, and needs it no more once a factor is known.
_SPARE_INPUT = "JetEta"


@dataclass(frozen=True)
class _Factor:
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


def _rewritten(node: Any, first_formula: int = 0, renamed: Mapping[str, str] = {}) -> Any:
    """With its formulas counted from `first_formula`, and with some inputs `renamed`."""
    if isinstance(node, list | tuple):
        return [_rewritten(part, first_formula, renamed) for part in node]
    if not isinstance(node, dict) or not (first_formula or renamed):
        return node
    if node.get("nodetype") == "formularef":
        return node | {"index": node["index"] + first_formula}
    parts = {key: _rewritten(part, first_formula, renamed) for key, part in node.items()}
    if "input" in node:
        parts["input"] = renamed.get(node["input"], node["input"])
    for key in {"inputs", "variables"} & set(node):
        parts[key] = [renamed.get(name, name) for name in node[key]]
    return parts


def _in_turn(factors: Sequence[_Factor], reco: str) -> tuple[nodes.Node, list[nodes.Node]]:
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
        node = _rewritten(factor.node, len(formulas))
        values.append(nodes.transform(_SPARE_INPUT, node, nodes.formula("x*y", _SPARE_INPUT, reco)))
        formulas += factor.formulas
    result = values.pop()
    for value in reversed(values):
        result = nodes.transform(reco, value, result)
    ratio = nodes.transform(_SPARE_INPUT, result, nodes.formula("x/y", _SPARE_INPUT, reco))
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
    node = nodes.binning(reco, knots, cubics)
    return node if through_zero else nodes.clipped(reco, knots[0], knots[-1], node)


def _own_inputs(request: ExportRequest, step: Step) -> dict[str, str]:
    names = [request.input_name(variable) for variable in step.variables]
    if request.reco in names:
        raise JetcalError(f"a variable and the raw value would both be the input {request.reco}")
    return dict.fromkeys(names, "real")


def _external_factors(step: ExternalStep, reco: str) -> list[_Factor]:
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
        _Factor(
            node=_rewritten(corrections[name]["data"], 0, renamed),
            formulas=_rewritten(corrections[name].get("generic_formulas") or [], 0, renamed),
            inputs={
                renamed.get(i["name"], i["name"]): i["type"] for i in corrections[name]["inputs"]
            },
            label=name,
            is_offset=re.search(r"(^|_)L1(?!L2)", name) is not None,
        )
        for name in stack
    ]


def _factors(request: ExportRequest, step: Step) -> list[_Factor]:
    chain = request.chain
    reco = request.reco
    if isinstance(step, ExternalStep):
        return _external_factors(step, reco)
    inputs = _own_inputs(request, step)
    if isinstance(step, BinnedStep):
        curves = [_curve_node(part.curve, reco, bool(chain.earlier)) for part in step.parts]
        keep_sign = list(map(request.input_name, step.variables)).count("JetEta") > 1
        node = nodes.by_region(step.served_regions, curves, request.input_name, keep_sign=keep_sign)
        label = f"the curve of the {step.estimator.name} ({step.method} numerical inversion)"
        return [_Factor(node, [nodes.formula(FORMULA, reco)], inputs, label)]
    if isinstance(step, SmoothStep | OffsetStep):
        writer = SurfaceWriter(step, request, CHAIN_TOLERANCE / (len(chain.earlier) + 1))
        node = writer.data()
        is_offset = isinstance(step, OffsetStep)
        return [_Factor(node, writer.formulas, inputs, f"the step {step.label}", is_offset)]
    raise JetcalError(f"a step of the kind {step.kind} cannot be written for correctionlib")


def _step_names(chain: Chain) -> list[str]:
    """The level under which format 2 wrote each earlier step, such as L2Tracks."""
    names = []
    for number, step in enumerate(chain.earlier):
        if number < chain.inherited:
            names.append(f"L0Step{number + 1}")
        elif not isinstance(step, SmoothStep):
            names.append(OFFSET)
        elif len(step.features) == 1 and is_eta(chain, step.features[0]):
            names.append(RELATIVE)
        else:
            words = [word for name in step.features for word in re.findall(r"[A-Za-z0-9]+", name)]
            names.append("L2" + "".join(word[0].upper() + word[1:] for word in words))
    return [name if names.index(name) == k else f"{name}{k + 1}" for k, name in enumerate(names)]


def _level_of_curve(request: ExportRequest) -> str:
    """As in CMS, L2Relative evens out eta and L3Absolute then sets the scale."""
    asked = request.official.level
    if asked == RESIDUAL and not request.chain.earlier:
        request.notes.append(
            f"the curve is in {RESIDUAL}, which frameworks may skip for simulation"
        )
        return RESIDUAL
    return ABSOLUTE if asked == ABSOLUTE or RELATIVE in _step_names(request.chain) else RELATIVE


def _usual_inputs(level: str, reco: str) -> list[str]:
    return ["JetA", "JetEta", reco, "Rho"] if level in (OFFSET, COMPOUND) else ["JetEta", reco]


def _level(request: ExportRequest, level: str, factors: Sequence[_Factor]) -> dict[str, Any]:
    kinds = {name: kind for factor in factors for name, kind in factor.inputs.items()}
    inputs = list(dict.fromkeys([*_usual_inputs(level, request.reco), *kinds]))
    if len(factors) > 1 and level == RELATIVE and "JetPhi" in inputs:  # The official order.
        inputs.insert(1, inputs.pop(inputs.index("JetPhi")))
    held = (
        ", then ".join(factor.label for factor in factors) or "1, as other levels do all the work"
    )
    description = (
        f"Factor on {request.reco} after the levels before it: {held}. jetcal {__version__}"
    )
    node, formulas = _in_turn(factors, request.reco)
    return nodes.correction(request.official.at(level), description, inputs, node, formulas, kinds)


def level_corrections(request: ExportRequest) -> dict[str, dict[str, Any]]:
    """The four, by level and in order."""
    *earlier, curve = (f for step in request.chain.steps for f in _factors(request, step))
    offsets = list(itertools.takewhile(lambda factor: factor.is_offset, earlier))
    held = {OFFSET: offsets, RELATIVE: earlier[len(offsets) :], ABSOLUTE: [], RESIDUAL: []}
    held[_level_of_curve(request)].append(curve)
    return {level: _level(request, level, factors) for level, factors in held.items()}


def earlier_names(request: ExportRequest) -> list[dict[str, Any]]:
    """What else a file of format 2 held, for programs that ask for it by name.

    A step's own name now holds 1, so that applying it beside the four levels changes nothing. The
    parts of another file stay as they are, unless the four take their names.
    """
    taken = {request.official.at(level) for level in LEVELS}
    kept: dict[str, dict[str, Any]] = {}
    for step, level in zip(request.chain.earlier, _step_names(request.chain), strict=True):
        if isinstance(step, ExternalStep):
            kept |= {each["name"]: each for each in step.corrections["corrections"]}
        else:
            usual = _usual_inputs(OFFSET if isinstance(step, OffsetStep) else level, request.reco)
            inputs = list(dict.fromkeys([*usual, *_own_inputs(request, step)]))
            name = request.official.at(level)
            description = f"1: the step {step.label} is part of the four official levels"
            kept[name] = nodes.correction(name, description, inputs, 1.0)
    return [correction for name, correction in kept.items() if name not in taken]


def compound(request: ExportRequest, name: str, stack: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """It takes the official inputs, whether it uses them or not, and then the chain's in order."""
    inputs = _usual_inputs(COMPOUND, request.reco)
    for step in request.chain.steps:
        if isinstance(step, ExternalStep):
            inputs += [key for f in _external_factors(step, request.reco) for key in f.inputs]
        else:
            inputs += _own_inputs(request, step)
    description = f"Factor on the raw {request.reco}: the whole calibration"
    return nodes.compound(name, description, request.reco, inputs, stack)
