"""The text format of CMS jet energy corrections, which has one file for each level."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.base.own_files import proven_kind
from jetcal.calibration.chain import Chain
from jetcal.calibration.official.names import (
    ABSOLUTE,
    OFFSET,
    RELATIVE,
    RESOLUTION,
    SCALE_FACTOR_IN_TEXT,
    UNCERTAINTY,
    UNCERTAINTY_SOURCES,
    OfficialName,
)
from jetcal.calibration.official.text import correction_from_text
from jetcal.calibration.steps.external import parse_corrections
from jetcal.calibration.steps.offset import OffsetStep
from jetcal.calibration.steps.step import apply_steps
from jetcal.exports.agreement import Probes
from jetcal.exports.cms_text.offset import OffsetLevel, unit_level
from jetcal.exports.cms_text.relative import RelativeLevel
from jetcal.exports.cms_text.resolution import (
    write_resolution,
    write_scale_factor,
    write_uncertainty,
)
from jetcal.exports.cubic_pieces import LOWEST_RECO, comparison_scale
from jetcal.exports.request import WHOLE_SET, ExportRequest
from jetcal.exports.uncertainty import uncertainty_table

# Other levels in a header, such as L2Residual, can make the C++ reader of CMS throw or crash.
_CURVE_LEVELS = (RELATIVE, ABSOLUTE)
# By these coffea chooses its reader.
_SUFFIXES = {
    RESOLUTION: ".jr.txt",
    SCALE_FACTOR_IN_TEXT: ".jersf.txt",
    UNCERTAINTY: ".junc.txt",
    UNCERTAINTY_SOURCES: ".junc.txt",
}
_NAME_FOR_COFFEA = re.compile(r"[^_]+_[^_]+(_V\d[^_]*)?(_[^_]+){3}")
_PROBES = 200_000
# The worst of the real jets may lie a little beyond the worst of the probes.
_MARGIN = 1.1


def _read_back(text: str, request: ExportRequest, probes: Probes) -> Floats:
    contents = {"schema_version": 2, "corrections": [correction_from_text(text, "written")]}
    return probes.evaluate(parse_corrections(contents)["written"], request)


def _offset_level(chain: Chain) -> OffsetLevel | None:
    first = chain.steps[0]
    return OffsetLevel(chain, first) if isinstance(first, OffsetStep) else None


def _note_loss(request: ExportRequest, texts: Sequence[str]) -> None:
    """Of the levels in turn, as a reader applies them."""
    chain = request.chain
    probes = Probes.like_the_fit(chain, _PROBES)
    found = probes.reco
    for text in texts:
        found = found * _read_back(text, request, replace(probes, reco=found))
    wanted = apply_steps(chain.steps, probes.reco, probes.variables)
    rms = np.sqrt(np.nanmean(((found - wanted) / comparison_scale(probes.reco, wanted)) ** 2))
    worst, where = probes.worst(found, wanted)
    request.notes.append(
        Finding(
            "export_accuracy",
            "over jets like all those of the fit, the bins and formulas of CMS text differ "
            f"from the calibration by {rms:.2%} rms, and by up to {_MARGIN * worst:.2%} at "
            f"{where}",
        )
    )


def _curve_text(request: ExportRequest, level: str, offset_text: str | None) -> str:
    """All steps but the offset."""
    chain = request.chain
    offset = _offset_level(chain)
    steps = chain.steps[1:] if offset else chain.steps
    relative = RelativeLevel(chain, steps, request.reco, bool(offset and offset.has_follow_up))
    text = relative.write(level)
    request.note_if_pileup_is_included(level)
    is_approximate = chain.earlier or relative.has_phi
    if chain.last.extrapolation == "linear":
        below = f"below {request.reco} = {LOWEST_RECO:g}"
        where = "far beyond the fitted range" if is_approximate else below
        request.notes.append(
            Finding(
                "export_accuracy",
                f"a factor cannot follow linear extrapolation {where}, and is frozen there",
            )
        )
    if is_approximate:
        _note_loss(request, [offset_text, text] if offset_text else [text])
    return text


def _offset_text(request: ExportRequest) -> str | None:
    offset = _offset_level(request.chain)
    return offset.write(request.reco) if offset else None


def _note_loss_of_offset(request: ExportRequest, text: str) -> None:
    probes = Probes.like_the_fit(request.chain, _PROBES)
    wanted = apply_steps(request.chain.steps[:1], probes.reco, probes.variables)
    worst, where = probes.worst(probes.reco * _read_back(text, request, probes), wanted)
    request.notes.append(
        Finding(
            "export_accuracy",
            f"over jets like all those of the fit, {OFFSET} differs from the offset step by "
            f"up to {_MARGIN * worst:.2%}, at {where}",
        )
    )


def _resolution_text(request: ExportRequest) -> str:
    chain = request.chain
    text = write_resolution(request)
    if chain.resolution and chain.resolution.variables:
        probes = Probes.like_the_fit(chain, _PROBES)
        assert probes.truth is not None
        probes = replace(probes, reco=probes.truth)  # A resolution takes the corrected value.
        wanted = chain.resolution_and_error(probes.reco, probes.variables)[0]
        worst = np.nanmax(np.abs(_read_back(text, request, probes) / wanted - 1))
        request.notes.append(
            Finding(
                "export_accuracy",
                f"the resolution is smooth in {' and '.join(chain.resolution.variables)}, and "
                f"is written in bins, which changes it by up to {_MARGIN * worst:.1%} of "
                "itself",
            )
        )
    return text


def _usual_name(official: OfficialName, level: str) -> str:
    return official.at(level) + _SUFFIXES.get(level, ".jec.txt")


def _underscores(request: ExportRequest) -> int:
    """The most that the name of a source has."""
    return max((name.count("_") for name in request.differences), default=0)


def _file_name(request: ExportRequest, level: str) -> str:
    """coffea tells what a file holds from the fields of its name, by other rules for each level."""
    official = request.official
    if level == SCALE_FACTOR_IN_TEXT:  # Exactly five fields.
        first, *middle, kind = official.tag.removesuffix("_").split("_")
        tag = "_".join(filter(None, [first, "".join(middle), kind]))
        return _usual_name(replace(official, tag=f"{tag}_"), level)
    if level == UNCERTAINTY_SOURCES and _underscores(request):  # As CMS names such a file.
        return f"Regrouped_{_usual_name(official, level)}"
    return _usual_name(official, level)


def _whole_set(request: ExportRequest) -> dict[Path, str]:
    """A level that the format cannot hold is left out, with those that would mislead without it."""
    table = uncertainty_table(request)
    texts = {}
    if offset := _offset_text(request):
        texts[OFFSET] = offset
    try:
        texts[RELATIVE] = _curve_text(request, RELATIVE, offset)
        texts[ABSOLUTE] = unit_level(ABSOLUTE, request.reco)
    except JetcalError as error:
        request.notes.append(
            Finding(
                "export_incomplete",
                f"{RELATIVE} is left out, so these files do NOT calibrate a jet: {error}",
            )
        )
        if offset:
            _note_loss_of_offset(request, offset)
    if request.chain.resolution:
        try:
            texts[RESOLUTION] = _resolution_text(request)
            texts[SCALE_FACTOR_IN_TEXT] = write_scale_factor(request, table)
        except JetcalError as error:
            request.notes.append(
                Finding(
                    "export_incomplete", f"{RESOLUTION} and its scale factor are left out: {error}"
                )
            )
    for level in (UNCERTAINTY, UNCERTAINTY_SOURCES):
        texts[level] = write_uncertainty(request, table, level)
    files = {request.path / _file_name(request, level): text for level, text in texts.items()}
    for level in (OFFSET, *_CURVE_LEVELS, *_SUFFIXES):
        usual = request.path / _usual_name(request.official, level)
        if usual not in files:
            request.left_out.append(usual)
        if level in texts and usual not in files:
            name = _file_name(request, level)
            request.notes.append(
                Finding(
                    "export_name",
                    f"coffea cannot read {level} under its usual name, so it is {name}",
                )
            )
    regrouped = request.path / f"Regrouped_{_usual_name(request.official, UNCERTAINTY_SOURCES)}"
    if regrouped not in files and proven_kind(regrouped):
        request.left_out.append(regrouped)
    if not (_NAME_FOR_COFFEA.fullmatch(str(request.official)) and _underscores(request) < 2):
        request.notes.append(
            Finding(
                "export_name",
                "coffea's readers of text take only names like A_B_MC_LEVEL_JETS or "
                "A_B_V1_MC_LEVEL_JETS, and sources with one _ at most; its reader of "
                "correctionlib takes any",
            )
        )
    return files


def _one_level(request: ExportRequest) -> dict[Path, str]:
    """A curve comes with the L1FastJet that it needs, in a file beside it."""
    path = request.path
    level = request.official.level
    stem, _, suffixes = path.name.partition(".")
    named = OfficialName.parse(stem)
    files = {}
    if request.content == RESOLUTION:
        level = RESOLUTION
        files[path] = _resolution_text(request)
    elif request.content != WHOLE_SET:
        level = UNCERTAINTY_SOURCES if request.content == UNCERTAINTY_SOURCES else UNCERTAINTY
        files[path] = write_uncertainty(request, uncertainty_table(request), request.content)
    elif level == OFFSET:
        if not (offset := _offset_text(request)):
            raise JetcalError(
                "CMS text cannot hold an offset that follows another correction; "
                "export to correctionlib"
            )
        files[path] = offset
        _note_loss_of_offset(request, offset)
    else:
        if level not in _CURVE_LEVELS:
            request.notes.append(
                Finding(
                    "export_name",
                    f"the header says {RELATIVE}, since the reader of CMS can crash on {level}",
                )
            )
            level = RELATIVE
        offset = _offset_text(request)
        files[path] = _curve_text(request, level, offset)
        if offset:
            beside = f"{named.at(OFFSET) if named else f'{stem}_{OFFSET}'}.{suffixes}"
            files[path.with_name(beside)] = offset
            request.notes.append(
                Finding(
                    "export_usage",
                    f"{path.name} must be applied after {beside}, which is written too",
                )
            )
    if not (named and path.name.endswith(_SUFFIXES.get(level, ""))):
        example = f"{OfficialName(level=level)}{_SUFFIXES.get(level, '.txt')}"
        request.notes.append(
            Finding("export_name", f"coffea reads this file only under a name like {example}")
        )
    return files


def contents(request: ExportRequest) -> dict[Path, bytes]:
    """The level that the name asks for, or for a directory every level that there is."""
    if request.path.suffix == ".gz":
        raise JetcalError(f"CMS text is not compressed, so {request.path} cannot end in .gz")
    if request.reco not in ("JetPt", "JetE"):
        raise JetcalError("CMS text corrects pT or energy, not mass; export to correctionlib")
    if request.options.scale_factor != "coffea":
        raise JetcalError("scale_factor chooses a layout in correctionlib; CMS text has only one")
    if (
        request.differences
        and not request.is_directory
        and request.content in (WHOLE_SET, RESOLUTION)
    ):
        raise JetcalError("difference needs an Uncertainty file or a directory to go into")
    if request.chain.eta_correction:
        request.notes.append(
            Finding(
                "export_incomplete",
                "CMS text cannot hold the correction of eta, so that is left out",
            )
        )
    files = _whole_set(request) if request.is_directory else _one_level(request)
    return {path: text.encode() for path, text in files.items()}
