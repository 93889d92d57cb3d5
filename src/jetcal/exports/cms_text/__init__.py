"""The text format of CMS jet energy corrections, which has one file for each level."""

from pathlib import Path

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.calibration.chain import apply_steps
from jetcal.calibration.steps.external import ExternalStep
from jetcal.calibration.steps.offset import OffsetStep
from jetcal.exports.agreement import Probes
from jetcal.exports.cms_text.offset import write_offset
from jetcal.exports.cms_text.relative import RelativeLevel
from jetcal.exports.cms_text.resolution import write_resolution, write_uncertainty
from jetcal.exports.cubic_pieces import LOWEST_RECO
from jetcal.exports.names import RESOLUTION, UNCERTAINTY_LEVELS, OfficialName
from jetcal.exports.request import ExportRequest

_OFFSET, _RELATIVE = "L1FastJet", "L2Relative"
# Other levels in a header, such as L2Residual, can make the C++ reader of CMS throw or crash.
_CURVE_LEVELS = (_RELATIVE, "L3Absolute")
# By these coffea chooses its reader.
_SUFFIXES = {RESOLUTION: ".jr.txt", **dict.fromkeys(UNCERTAINTY_LEVELS, ".junc.txt")}


def _scale_levels(request: ExportRequest, level: str) -> dict[str, str]:
    """The texts by level: of the offset if there is one, and of the rest unless `level` is that."""
    chain, texts = request.chain, {}
    if any(isinstance(step, ExternalStep) for step in chain.earlier):
        raise JetcalError(
            "CMS text cannot hold the correctionlib file that this calibration was derived "
            "after; export to correctionlib"
        )
    offset = chain.steps[0] if isinstance(chain.steps[0], OffsetStep) else None
    steps = chain.steps[1:] if offset else chain.steps
    relative = RelativeLevel(chain, steps, request.reco)
    if offset:
        texts[_OFFSET], offset_as_written = write_offset(chain, offset, request.reco)
    if level != _OFFSET:
        texts[level], relative_as_written = relative.write(level)
        request.note_if_pileup_is_included(level)
    if chain.last.extrapolation == "linear":
        below = (
            "far beyond the fitted range"
            if chain.earlier or relative.has_phi
            else f"below {request.reco} = {LOWEST_RECO:g}"
        )
        request.notes.append(
            f"a factor cannot follow linear extrapolation {below}, and is frozen there"
        )
    if chain.earlier or relative.has_phi:
        probes = Probes.typical(chain)
        values = {chain.meaning_of(name): column for name, column in probes.variables.items()}
        zeros, found = np.zeros(len(probes.reco)), probes.reco
        eta = values.get("eta", values.get("abseta", zeros))
        if offset:
            found = offset_as_written(found, eta, values["rho"] * values["area"])
        if level != _OFFSET:
            found = relative_as_written(found, eta, np.angle(np.exp(1j * values.get("phi", zeros))))
        wanted = apply_steps(
            chain.steps[:1] if level == _OFFSET else chain.steps, probes.reco, probes.variables
        )
        (worst, where), rms = (
            probes.worst(found, wanted),
            np.sqrt(np.nanmean((found / wanted - 1) ** 2)),
        )
        request.notes.append(
            "within the fitted range, the bins and formulas of CMS text differ from the "
            f"calibration by {rms:.2%} rms, and by up to {worst:.2%} at {where}"
        )
    return texts


def _text_of(request: ExportRequest, level: str) -> dict[str, str]:
    if level == RESOLUTION:
        return {level: write_resolution(request)}
    if level in UNCERTAINTY_LEVELS:
        return {level: write_uncertainty(request, with_sources=level != "Uncertainty")}
    return _scale_levels(request, level)


def _whole_set(request: ExportRequest) -> dict[Path, str]:
    levels = [_RELATIVE, *([RESOLUTION] if request.chain.resolution else []), *UNCERTAINTY_LEVELS]
    texts = {own: text for level in levels for own, text in _text_of(request, level).items()}
    names = {
        level: request.official.at(level) + _SUFFIXES.get(level, ".jec.txt") for level in texts
    }
    return {request.path / names[level]: text for level, text in texts.items()}


def _one_level(request: ExportRequest) -> dict[Path, str]:
    """A curve comes with the L1FastJet that it needs, in a file beside it."""
    path, level = request.path, request.official.level
    if level not in (*_CURVE_LEVELS, _OFFSET, *_SUFFIXES):
        request.notes.append(
            f"the header says {_RELATIVE}, since the reader of CMS can crash on {level}"
        )
        level = _RELATIVE
    texts, (stem, _, suffixes) = _text_of(request, level), path.name.partition(".")
    files, named = {path: texts.pop(level)}, OfficialName.parse(stem)
    for other, text in texts.items():
        beside = path.with_name(f"{named.at(other) if named else f'{stem}_{other}'}.{suffixes}")
        files[beside] = text
        request.notes.append(
            f"{path.name} must be applied after {beside.name}, which is written too"
        )
    if not (named and path.name.endswith(_SUFFIXES.get(level, ""))):
        example = OfficialName(level=level)
        request.notes.append(
            f"coffea reads this file only under a name like {example}{_SUFFIXES.get(level, '.txt')}"
        )
    return files


def contents(request: ExportRequest) -> dict[Path, bytes]:
    """The level that the name asks for, or for a directory every level that there is."""
    if request.path.suffix == ".gz":
        raise JetcalError(f"CMS text is not compressed, so {request.path} cannot end in .gz")
    if request.reco not in ("JetPt", "JetE"):
        raise JetcalError("CMS text corrects pT or energy, not mass; export to correctionlib")
    if (
        request.differences
        and not request.path.is_dir()
        and request.official.level not in UNCERTAINTY_LEVELS
    ):
        raise JetcalError("difference needs an Uncertainty file or a directory to go into")
    files = _whole_set(request) if request.path.is_dir() else _one_level(request)
    return {path: text.encode() for path, text in files.items()}
