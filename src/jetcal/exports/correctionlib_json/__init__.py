"""correctionlib's JSON, schema 2: one file with the whole set of corrections."""

import gzip
import json
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.base.version import __version__
from jetcal.calibration.chain import apply_steps
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.exports.agreement import Probes
from jetcal.exports.correctionlib_json.levels import (
    CHAIN_TOLERANCE,
    COMPOUND_LEVEL,
    CURVE_TOLERANCE,
    chain_corrections,
    compound,
)
from jetcal.exports.correctionlib_json.resolution import (
    resolution_correction,
    scale_factor_correction,
    source_corrections,
)
from jetcal.exports.cubic_pieces import LOWEST_RECO, cubic_pieces
from jetcal.exports.names import RESOLUTION, UNCERTAINTY_LEVELS
from jetcal.exports.request import ExportRequest
from jetcal.exports.uncertainty import uncertainty_table


def _whole_set(request: ExportRequest) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """The corrections and the compounds. The name that was asked for does the whole calibration."""
    chain, official = request.chain, request.official
    corrections, stack = chain_corrections(request)
    names = [official.at(COMPOUND_LEVEL)]
    taken = {correction["name"] for correction in corrections}
    if chain.earlier and request.name not in (*taken, *names):
        names.append(request.name)
    elif not chain.earlier and request.name != corrections[0]["name"]:
        others = [correction for correction in corrections if correction["name"] != request.name]
        corrections = [corrections[0] | {"name": request.name}, *others]
    compounds = [compound(request, name, stack, corrections) for name in names]
    table = uncertainty_table(request)
    if chain.resolution:
        corrections.append(resolution_correction(request, official.at(RESOLUTION), with_rho=True))
        corrections.append(scale_factor_correction(request, table))
    request.note_if_pileup_is_included("calibration")
    return corrections + source_corrections(request, table), compounds


def _read_back(request: ExportRequest, text: str) -> Callable[[Probes], tuple[float, str]]:
    """A function that compares the file's compound with the calibration."""
    import correctionlib  # Slow to import.

    name = request.official.at(COMPOUND_LEVEL)
    written, chain = correctionlib.CorrectionSet.from_string(text).compound[name], request.chain

    def compare(probes: Probes) -> tuple[float, str]:
        # Eta comes last, so that it takes the place of |eta| if there are both.
        ordered = sorted(probes.variables.items(), key=lambda item: item[0] != "abseta")
        values = {request.input_name(variable): column for variable, column in ordered}
        values[request.reco] = probes.reco
        arguments = [
            values.get(each.name, np.zeros(len(probes.reco))).astype(
                np.int64 if each.type == "int" else np.float64
            )
            for each in written.inputs
        ]
        found = probes.reco * written.evaluate(*arguments)
        return probes.worst(found, apply_steps(chain.steps, probes.reco, probes.variables))

    return compare


def _curve_probes(step: BinnedStep) -> Probes:
    """In each piece and beside each knot of every region."""
    recos = [cubic_pieces(part.curve, CURVE_TOLERANCE / 5).probes() for part in step.parts]
    middles, sizes = (
        [step.served_regions[k].middle for k in range(len(recos))],
        list(map(len, recos)),
    )
    variables = {
        name: np.repeat([float(m[name]) for m in middles], sizes) for name in step.variables
    }
    if "eta" in variables and "abseta" in variables:
        variables["abseta"] = np.abs(variables["eta"])
    return Probes(np.concatenate(recos), variables)


def _check(request: ExportRequest, text: str) -> None:
    compare = _read_back(request, text)
    if not request.chain.earlier:
        worst, where = compare(_curve_probes(request.chain.last))
        if not worst <= CURVE_TOLERANCE:
            raise JetcalError(
                f"the export reads back {worst:.2g} off at {where}, so it was not kept"
            )
        if request.chain.last.extrapolation == "linear":
            request.notes.append(
                f"a factor cannot follow linear extrapolation below {request.reco} = "
                f"{LOWEST_RECO:g}, and is frozen there"
            )
        return
    typical = Probes.typical(request.chain)
    (usual, where), (worst, corner) = compare(typical), compare(typical.scrambled())
    if max(usual, worst) > CHAIN_TOLERANCE:
        request.notes.append(
            f"the compound agrees with apply to {usual:.1g} for jets like those of the fit (worst "
            f"at {where}), and to {worst:.1g} for any combination of values (worst at {corner})"
        )


def contents(request: ExportRequest) -> dict[Path, bytes]:
    """Plain JSON, or gzip for a name in .gz. A name like ``PtResolution`` gets only that."""
    compounds: list[dict[str, Any]] = []
    if request.official.level == RESOLUTION:
        corrections = [resolution_correction(request, request.name, with_rho=False)]
    elif request.official.level in UNCERTAINTY_LEVELS:
        corrections = source_corrections(request, uncertainty_table(request))
        corrections.insert(0, corrections[-1] | {"name": request.name})
    else:
        corrections, compounds = _whole_set(request)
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
    data, path = text.encode(), request.path
    return {path: gzip.compress(data, 6, mtime=0) if path.suffix == ".gz" else data}
