"""The steps of a chain as corrections under official names, and the compound that applies them."""

import re
from collections.abc import Sequence
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.version import __version__
from jetcal.calibration.correctionlib_names import RECO_INPUTS
from jetcal.calibration.curve import Curve
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.steps.external import ExternalStep
from jetcal.calibration.steps.offset import OffsetStep
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.exports.correctionlib_json import nodes
from jetcal.exports.correctionlib_json.surfaces import SurfaceWriter
from jetcal.exports.cubic_pieces import FORMULA, cubic_pieces
from jetcal.exports.eta_bins import is_eta
from jetcal.exports.request import ExportRequest

CURVE_TOLERANCE = 1e-6
CHAIN_TOLERANCE = 1e-4
COMPOUND_LEVEL = "L1L2L3Res"

_OFFSET, _RELATIVE, _ABSOLUTE, _RESIDUAL = "L1FastJet", "L2Relative", "L3Absolute", "L2L3Residual"


def _inputs(request: ExportRequest, variables: Sequence[str], official: bool = False) -> list[str]:
    """Eta and the raw value, or with `official` the four inputs of an L1FastJet; then the rest."""
    usual = ["JetA", "JetEta", request.reco, "Rho"] if official else ["JetEta", request.reco]
    own = [request.input_name(variable) for variable in variables]
    if request.reco in own:
        raise JetcalError(f"a variable and the raw value would both be the input {request.reco}")
    return list(dict.fromkeys([*usual, *own]))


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


def binned_correction(request: ExportRequest, step: BinnedStep, name: str) -> dict[str, Any]:
    reco, chain = request.reco, request.chain
    curves = [_curve_node(part.curve, reco, bool(chain.earlier)) for part in step.parts]
    own = [request.input_name(variable) for variable in step.variables]
    data = nodes.by_region(
        step.served_regions, curves, request.input_name, keep_sign=own.count("JetEta") > 1
    )
    taken = f"{reco} after the steps before it" if chain.earlier else f"the raw {reco}"
    description = (
        f"Factor on {taken} that calibrates the {step.estimator.name} ({step.method} numerical "
        f"inversion, jetcal {__version__})"
    )
    return nodes.correction(
        name, description, _inputs(request, step.variables), data, [nodes.formula(FORMULA, reco)]
    )


def _external_corrections(step: ExternalStep) -> tuple[list[dict[str, Any]], list[str]]:
    """The corrections of another file, and the order in which they are applied."""
    corrections, compounds = (
        step.corrections["corrections"],
        step.corrections["compound_corrections"],
    )
    if not compounds:
        return corrections, [step.name]
    (compound,) = compounds
    updates_reco = set(compound["inputs_update"]) == set(step.inputs) & set(RECO_INPUTS.values())
    if not (updates_reco and compound["input_op"] == compound["output_op"] == "*"):
        raise JetcalError(f"{step.name} is no product of factors, so it cannot be part of another")
    return corrections, compound["stack"]


def _levels(request: ExportRequest) -> list[str]:
    """A level for each step. As in CMS, L2Relative evens out eta and L3Absolute sets the scale."""
    chain, levels = request.chain, []
    for number, step in enumerate(chain.earlier):
        if number < chain.inherited:
            levels.append(f"L0Step{number + 1}")
        elif isinstance(step, SmoothStep):
            words = [word for name in step.features for word in re.findall(r"[A-Za-z0-9]+", name)]
            in_eta = len(step.features) == 1 and is_eta(chain, step.features[0])
            levels.append(
                _RELATIVE if in_eta else "L2" + "".join(w[0].upper() + w[1:] for w in words)
            )
        else:
            levels.append(_OFFSET)
    is_absolute = _RELATIVE in levels or request.official.level == _ABSOLUTE
    levels.append(_ABSOLUTE if is_absolute else _RELATIVE)
    return [
        level if levels.index(level) == k else f"{level}{k + 1}" for k, level in enumerate(levels)
    ]


def chain_corrections(request: ExportRequest) -> tuple[list[dict[str, Any]], list[str]]:
    """The corrections of all steps, and their names in the order in which they are applied.

    A longer chain also gets the official levels that it has no step for, as a factor of 1, for
    programs that ask for each by name. A single curve does not: correctionlib lists corrections by
    the alphabet, and a program that takes the first must get the curve.
    """
    chain, levels = request.chain, _levels(request)
    corrections: list[dict[str, Any]] = []
    stack: list[str] = []
    for step, level in zip(chain.steps, levels, strict=True):
        name = request.official.at(level)
        if isinstance(step, ExternalStep):
            own, names = _external_corrections(step)
        elif isinstance(step, BinnedStep):
            own, names = [binned_correction(request, step, name)], [name]
        elif isinstance(step, SmoothStep | OffsetStep):
            writer = SurfaceWriter(step, request, CHAIN_TOLERANCE / (len(chain.earlier) + 1))
            inputs = _inputs(request, step.variables, official=isinstance(step, OffsetStep))
            description = (
                f"The step {step.label}; use the compound {COMPOUND_LEVEL}, which has all steps "
                "in order"
            )
            own, names = (
                [nodes.correction(name, description, inputs, writer.data(), writer.formulas)],
                [name],
            )
        else:
            raise JetcalError(f"a step of the kind {step.kind} cannot be written for correctionlib")
        corrections, stack = corrections + own, stack + names
    if not chain.earlier:
        return corrections, stack
    unused = [level for level in (_OFFSET, _RELATIVE, _ABSOLUTE, _RESIDUAL) if level not in levels]
    for level in [_RESIDUAL] if chain.inherited else unused:
        inputs = _inputs(request, (), official=level == _OFFSET)
        corrections.append(
            nodes.correction(
                request.official.at(level), "1: other levels do all the work", inputs, 1.0
            )
        )
    return corrections, stack


def compound(
    request: ExportRequest, name: str, stack: Sequence[str], corrections: Sequence[dict[str, Any]]
) -> dict[str, Any]:
    """It has the official inputs first, whether it uses them or not."""
    types = dict.fromkeys(_inputs(request, (), official=True), "real")
    types |= {
        item["name"]: item["type"]
        for c in corrections
        if c["name"] in stack
        for item in c["inputs"]
    }
    return {
        "name": name,
        "description": f"Factor on the raw {request.reco}: the whole calibration",
        "inputs": [{"name": key, "type": kind} for key, kind in types.items()],
        "output": {"name": "correction", "type": "real"},
        "inputs_update": [request.reco],
        "input_op": "*",
        "output_op": "*",
        "stack": stack,
    }
