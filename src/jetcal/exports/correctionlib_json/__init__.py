"""correctionlib's JSON, schema 2: one file with the whole set of corrections."""

import gzip
import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.base.version import __version__
from jetcal.calibration.eta_correction import EtaCorrection
from jetcal.calibration.official.names import (
    COMPOUND,
    ETA_CORRECTION,
    LEVELS,
    MASS_SCALE,
    RESOLUTION,
    SCALE_FACTOR_ERROR,
)
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.steps.step import apply_steps
from jetcal.exports.agreement import Probes
from jetcal.exports.correctionlib_json.factors import CHAIN_TOLERANCE, CURVE_TOLERANCE
from jetcal.exports.correctionlib_json.levels import (
    compound,
    earlier_names,
    level_corrections,
)
from jetcal.exports.correctionlib_json.mass import eta_correction
from jetcal.exports.correctionlib_json.resolution import (
    resolution_correction,
    scale_factor_corrections,
    scale_factor_error,
    source_corrections,
)
from jetcal.exports.cubic_pieces import LOWEST_RECO, cubic_pieces
from jetcal.exports.request import WHOLE_SET, ExportRequest
from jetcal.exports.uncertainty import uncertainty_table

_PROBES = 20_000
_USUAL_FILE_NAME = "jet_jerc.json.gz"


def _whole_set(request: ExportRequest) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """The corrections and the compounds."""
    chain = request.chain
    levels = level_corrections(request)
    stack = [levels[level] for level in LEVELS]
    corrections = [*levels.values(), *earlier_names(request)]
    compounds = [compound(request, request.official.at(COMPOUND), stack)]
    # A name that is none of the levels does the whole calibration.
    is_taken = request.name in [correction["name"] for correction in corrections]
    if not chain.earlier:
        curve = next(level for level in stack if level["data"] != 1)
        others = [level for level in stack if level is not curve]
        corrections = [curve, *others] if is_taken else [curve | {"name": request.name}, *stack]
    elif not is_taken and request.name != compounds[0]["name"]:
        compounds.append(compound(request, request.name, stack))
    if chain.eta_correction:
        corrections.append(eta_correction(request, chain.eta_correction))
    table = uncertainty_table(request)
    if chain.resolution:
        name = request.official.at(RESOLUTION)
        corrections.append(resolution_correction(request, name, with_rho=True))
        corrections += scale_factor_corrections(request, table)
    request.note_if_pileup_is_included("calibration")
    return [*corrections, *source_corrections(request, table).values()], compounds


def _one_part(request: ExportRequest) -> list[dict[str, Any]]:
    """It comes first, under the name that was asked for."""
    if request.content == RESOLUTION:
        return [resolution_correction(request, request.name, with_rho=False)]
    table = uncertainty_table(request)
    if request.content == SCALE_FACTOR_ERROR:
        return [scale_factor_error(request, table) | {"name": request.name}]
    sources = source_corrections(request, table)
    asked = sources[table.source_for(request.content)] | {"name": request.name}
    return [asked, *(each for each in sources.values() if each["name"] != request.name)]


def _curve_probes(step: BinnedStep) -> Probes:
    """In each piece and beside each knot of every region."""
    recos = [cubic_pieces(part.curve, CURVE_TOLERANCE / 5).probes() for part in step.parts]
    middles = [step.served_regions[k].middle for k in range(len(recos))]
    sizes = list(map(len, recos))
    variables = {
        name: np.repeat([float(m[name]) for m in middles], sizes) for name in step.variables
    }
    if "eta" in variables and "abseta" in variables:
        variables["abseta"] = np.abs(variables["eta"])
    return Probes(np.concatenate(recos), variables)


def _check_mass(request: ExportRequest, written: Any) -> None:
    probes = Probes.like_the_fit(request.chain, _PROBES)
    wanted = request.chain.mass_factor(probes.reco, probes.variables)
    found = probes.evaluate(written, request)
    worst, where = probes.worst(found * probes.reco, wanted * probes.reco)
    if worst > CHAIN_TOLERANCE:
        request.notes.append(
            Finding(
                "export_accuracy",
                f"{written.name} agrees with apply_mass to {worst:.1g} for jets like those of "
                f"the fit (worst at {where})",
            )
        )


def _check_eta(request: ExportRequest, written: Any, correction: EtaCorrection) -> None:
    rng = np.random.default_rng(0)
    low, high = np.log(correction.curve.parts[0].curve.x_range)
    breaks = correction.surface.axes[0].breaks
    x = np.exp(rng.uniform(low, high, _PROBES))
    eta = rng.uniform(breaks[0], breaks[-1], _PROBES)
    worst = np.abs(eta + written.evaluate(eta, x) - correction(x, eta)).max()
    if worst > CHAIN_TOLERANCE:
        request.notes.append(
            Finding("export_accuracy", f"{written.name} agrees with apply_eta to {worst:.1g}")
        )


def _check(request: ExportRequest, text: str) -> None:
    """The compound applies the four levels in turn, so this checks those too."""
    import correctionlib  # Slow to import.

    file = correctionlib.CorrectionSet.from_string(text)
    written = file.compound[request.official.at(COMPOUND)]
    if request.chain.mass_step:
        _check_mass(request, file[request.official.at(MASS_SCALE)])
    if correction := request.chain.eta_correction:
        _check_eta(request, file[request.official.at(ETA_CORRECTION)], correction)

    def compare(probes: Probes) -> tuple[float, str]:
        found = probes.reco * probes.evaluate(written, request)
        return probes.worst(found, apply_steps(request.chain.steps, probes.reco, probes.variables))

    if not request.chain.earlier:
        worst, where = compare(_curve_probes(request.chain.last))
        if not worst <= CURVE_TOLERANCE:
            raise JetcalError(
                f"the export reads back {worst:.2g} off at {where}, so it was not kept"
            )
        if request.chain.last.extrapolation == "linear":
            request.notes.append(
                Finding(
                    "export_accuracy",
                    f"a factor cannot follow linear extrapolation below {request.reco} = "
                    f"{LOWEST_RECO:g}, and is frozen there",
                )
            )
        return
    typical = Probes.like_the_fit(request.chain, _PROBES)
    usual, where = compare(typical)
    worst, corner = compare(typical.scrambled())
    if max(usual, worst) > CHAIN_TOLERANCE:
        request.notes.append(
            Finding(
                "export_accuracy",
                f"the compound agrees with apply to {usual:.1g} for jets like those of the "
                f"fit (worst at {where}), and to {worst:.1g} for any combination of values "
                f"(worst at {corner})",
            )
        )


def contents(request: ExportRequest) -> dict[Path, bytes]:
    """Plain JSON, or gzip for a name in .gz. A name like ``PtResolution`` gets only that."""
    compounds: list[dict[str, Any]] = []
    if request.content == WHOLE_SET:
        corrections, compounds = _whole_set(request)
    else:
        corrections = _one_part(request)
    names = Counter(correction["name"] for correction in corrections)
    if repeated := [name for name, count in names.items() if count > 1]:
        raise JetcalError(f"two corrections would be named {repeated[0]}; choose another tag")
    head = {"schema_version": 2, "description": f"Written by jetcal {__version__}"}
    text = json.dumps(
        head | {"corrections": corrections, "compound_corrections": compounds},
        separators=(",", ":"),
    )
    if compounds:
        _check(request, text)
    data = text.encode()
    path = request.path / _USUAL_FILE_NAME if request.is_directory else request.path
    return {path: gzip.compress(data, 6, mtime=0) if path.suffix == ".gz" else data}
