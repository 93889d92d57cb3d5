"""A chain as the four official levels, whose product is the whole calibration.

Many frameworks multiply those four by name and never load the compound. So every step has to lie
in one of them, and L2Relative holds all that have no other place.
"""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from jetcal.base.findings import Finding
from jetcal.base.version import __version__
from jetcal.calibration.chain import Chain
from jetcal.calibration.official import nodes
from jetcal.calibration.official.names import (
    ABSOLUTE,
    COMPOUND,
    LEVELS,
    MASS_SCALE,
    OFFSET,
    RELATIVE,
    RESIDUAL,
)
from jetcal.calibration.steps.external import ExternalStep
from jetcal.calibration.steps.offset import OffsetStep
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.exports.correctionlib_json.factors import (
    Factor,
    external_factors,
    factors_of,
    in_turn,
    own_inputs,
)
from jetcal.exports.correctionlib_json.mass import joint_corrections
from jetcal.exports.eta_bins import is_eta
from jetcal.exports.request import ExportRequest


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
            Finding(
                "export_usage",
                f"the curve is in {RESIDUAL}, which frameworks may skip for simulation",
            )
        )
        return RESIDUAL
    return ABSOLUTE if asked == ABSOLUTE or RELATIVE in _step_names(request.chain) else RELATIVE


def _usual_inputs(level: str, reco: str) -> list[str]:
    return ["JetA", "JetEta", reco, "Rho"] if level in (OFFSET, COMPOUND) else ["JetEta", reco]


def _level(request: ExportRequest, level: str, factors: Sequence[Factor]) -> dict[str, Any]:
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
    node, formulas = in_turn(factors, request.reco)
    return nodes.correction(request.official.at(level), description, inputs, node, formulas, kinds)


def level_corrections(request: ExportRequest) -> dict[str, dict[str, Any]]:
    """The four, by level and in order, and then any factor on the mass.

    Some frameworks rescale the mass from level to level, and others do not. So a calibration that
    needs the mass lies in one level, where both give it the raw one.
    """
    if request.chain.mass_step:
        on_value, on_mass = joint_corrections(request, RELATIVE)
        empty = {level: _level(request, level, []) for level in LEVELS}
        return empty | {RELATIVE: on_value, MASS_SCALE: on_mass}
    *earlier, curve = (f for step in request.chain.steps for f in factors_of(request, step))
    offsets = list(itertools.takewhile(lambda factor: factor.is_offset, earlier))
    held = {OFFSET: offsets, RELATIVE: earlier[len(offsets) :], ABSOLUTE: [], RESIDUAL: []}
    held[_level_of_curve(request)].append(curve)
    return {level: _level(request, level, factors) for level, factors in held.items()}


def earlier_names(request: ExportRequest) -> list[dict[str, Any]]:
    """What else a file of format 2 held, for programs that ask for it by name.

    A step's own name now holds 1, so that applying it beside the four levels changes nothing. The
    parts of another file stay as they are, unless the four take their names.
    """
    if request.chain.mass_step:
        return []
    taken = {request.official.at(level) for level in LEVELS}
    kept: dict[str, dict[str, Any]] = {}
    for step, level in zip(request.chain.earlier, _step_names(request.chain), strict=True):
        if isinstance(step, ExternalStep):
            kept |= {each["name"]: each for each in step.corrections["corrections"]}
        else:
            usual = _usual_inputs(OFFSET if isinstance(step, OffsetStep) else level, request.reco)
            inputs = list(dict.fromkeys([*usual, *own_inputs(request, step)]))
            name = request.official.at(level)
            description = f"1: the step {step.label} is part of the four official levels"
            kept[name] = nodes.correction(name, description, inputs, 1.0)
    return [correction for name, correction in kept.items() if name not in taken]


def compound(request: ExportRequest, name: str, stack: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """It takes the official inputs, whether it uses them or not, and then the chain's in order."""
    inputs = _usual_inputs(COMPOUND, request.reco)
    for step in request.chain.steps:
        if isinstance(step, ExternalStep):
            inputs += [key for f in external_factors(step, request.reco) for key in f.inputs]
        else:
            inputs += own_inputs(request, step)
    description = f"Factor on the raw {request.reco}: the whole calibration"
    return nodes.compound(name, description, request.reco, inputs, stack)
