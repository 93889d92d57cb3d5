"""The files of ATLAS's JetCalibTools: EtaJES as polynomials and as splines, and the mass scale."""

import re
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import uproot
from uproot.writing import identify

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.base.version import __version__
from jetcal.calibration.official.atlas import SPLINE_LIST
from jetcal.calibration.steps.offset import OffsetStep
from jetcal.exports.atlas.eta_jes import SPLINE_LOWEST_PT, EtaBin, eta_bins, lowest_pt
from jetcal.exports.atlas.mass_scale import AXES, MassScale
from jetcal.exports.atlas.read_back import (
    CalibrationTool,
    describe_losses,
    loss_at_middles,
    mass_histogram_name,
)
from jetcal.exports.eta_bins import is_eta
from jetcal.exports.request import ExportRequest
from jetcal.response.pairs import MASS_RATIO

_FACTORS = "JetCalibTools/CalibrationFactors/"
_USUAL_SCALE = "JetConstitScaleMomentum"


def _refuse_what_does_not_fit(request: ExportRequest) -> None:
    chain = request.chain
    options = request.options
    if not re.fullmatch(r"[A-Za-z]\w*", options.name or "", re.ASCII):
        raise JetcalError("ATLAS's files need the name of the jets, as in --name AntiKt4EMPFlow")
    if request.path.suffix in (".config", ".root") and not request.is_directory:
        raise JetcalError(f"ATLAS's files are several, so {request.path} must be a directory")
    if options.difference or options.scale_factor != "coffea":
        raise JetcalError("ATLAS's files hold no uncertainty, so no difference or scale_factor")
    if request.quantity == "mass":
        raise JetcalError("ATLAS's mass scale follows the energy; derive both with --mass")
    if any(isinstance(step, OffsetStep) for step in chain.steps):
        raise JetcalError(
            "EtaJES holds no offset, and jetcal does not write ATLAS's pileup files; derive "
            "without --offset, from a value that has pileup taken off already"
        )
    if others := [n for n in chain.variables if n != MASS_RATIO and not is_eta(chain, n)]:
        raise JetcalError(
            f"EtaJES depends on the energy and eta alone, not on {', '.join(others)}; derive "
            "without, or export to correctionlib"
        )


def _text(comment: str, entries: Mapping[str, object]) -> bytes:
    lines = [f"# {comment}. Written by jetcal {__version__}."]
    lines += [f"{key}: {value}" for key, value in entries.items()]
    return "\n".join([*lines, ""]).encode()


def _numbers(values: Iterable[float]) -> str:
    """The terms of a polynomial in ln E cancel, and need all their digits."""
    return " ".join(repr(float(value)) for value in values)


def _constants(name: str, bins: Sequence[EtaBin], lowest: int) -> bytes:
    entries = {}
    for number, own in enumerate(bins):
        entries[f"JES.{name}_Bin{number}"] = _numbers(own.response_terms(lowest))
        entries[f"EtaCorr.{name}_Bin{number}"] = _numbers(own.shift_terms)
        entries[f"EmaxJES.{name}_Bin{number}"] = _numbers(own.fitted_energies[1:])
    edges = _numbers([bins[0].low, *(own.high for own in bins)])
    return _text("The constants of EtaJES", {"JES.EtaBins": edges, **entries})


def _axis(name: str, edges: Floats, is_even: bool) -> Any:
    uneven = None if is_even else edges.astype(">f8")
    return identify.to_TAxis(name, "", len(edges) - 1, edges[0], edges[-1], uneven)


def _spline_histogram(number: int, own: EtaBin) -> Any:
    values, edges = own.spline()
    title = f"Response at eta {own.low:g} to {own.high:g}"
    data = np.pad(values, 1).astype(">f8")
    axis = _axis("xaxis", edges, is_even=False)
    return identify.to_TH1x(f"etaJes_{number}", title, data, *[0] * 5, fSumw2=None, fXaxis=axis)


def _mass_histogram(name: str, scale: MassScale) -> Any:
    """In single precision, since some releases of JetCalibTools take only a TH3F."""
    data = np.pad(scale.responses, 1).T.ravel().astype(">f4")
    x, y, z = (_axis(f"{n}axis", e, is_even=True) for n, e in zip("xyz", scale.edges, strict=True))
    title = "Response of the mass"
    return identify.to_TH3x(name, title, data, *[0] * 12, fSumw2=None, fXaxis=x, fYaxis=y, fZaxis=z)


def _root_file(key: str, content: Any) -> bytes:
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "histograms.root")
        with path.open("w+b") as stream, uproot.recreate(stream) as file:
            file[key] = content
        return path.read_bytes()


def _starting_scale(request: ExportRequest) -> str:
    """The four-vector that the raw value was read from."""
    raw = " ".join(request.chain.provenance.raw_values)
    if named := re.search(r"Jet\w+ScaleMomentum", raw):
        return named[0]
    request.notes.append(
        Finding(
            "export_usage",
            "the raw value names none of ATLAS's scales, so EtaJESStartingScale is "
            f"{_USUAL_SCALE}; change that if the calibration was derived from another",
        )
    )
    return _USUAL_SCALE


def _files(request: ExportRequest, bins: Sequence[EtaBin], lowest: int) -> dict[str, bytes]:
    name = request.name
    chain = request.chain
    histograms = [_spline_histogram(number, own) for number, own in enumerate(bins)]
    spare = _spline_histogram(len(bins), bins[-1])  # JetCalibTools warns without one.
    files = {
        f"{name}_EtaJES.config": _constants(name, bins, lowest),
        f"{name}_EtaJES.root": _root_file(SPLINE_LIST, identify.to_TList([*histograms, spare])),
    }
    common: dict[str, object] = {
        "AbsoluteJES.CalibFile": f"{_FACTORS}{name}_EtaJES.config",
        "AbsoluteJES.Description": f"Numerical inversion of the {chain.estimator.name}",
        "EtaJESStartingScale": _starting_scale(request),
    }
    if chain.mass_step:
        key = mass_histogram_name(name)
        histogram = _mass_histogram(key, MassScale.of(chain, request.quantity))
        files[f"{name}_JMS.root"] = _root_file(key, histogram)
        common |= {
            "MassCalibrationFile": f"{_FACTORS}{name}_JMS.root",
            "MassCalibrationIs3D": "true",
            "JMSBinningParam": AXES,
            "JMSStartingScale": "JetEtaJESScaleMomentum",
            "MinpT": 0,
            "pTfixed": str(request.quantity == "pt").lower(),
        }
    polynomials = {
        "LowPtJESExtrapolationMethod": 0,
        f"{name}.MinPtForETAJES": lowest,
        f"{name}.FreezeJEScorrectionatHighE": "true",
    }
    splines = {
        "AbsoluteJES.CalibHists": f"{_FACTORS}{name}_EtaJES.root",
        "LowPtJESExtrapolationMethod": 1,
        f"{name}.MinPtForETAJES": SPLINE_LOWEST_PT,
        f"{name}.isSpline": "true",
    }
    sequence = "EtaJES_JMS" if chain.mass_step else "EtaJES"
    about = f"For JetCollection {name} and CalibSequence {sequence}"
    return {
        f"{name}.config": _text(about, common | polynomials),
        f"{name}_spline.config": _text(about, common | splines),
        **files,
    }


def _state_losses(
    request: ExportRequest, files: Mapping[str, bytes], bins: Sequence[EtaBin], lowest: int
) -> None:
    name = request.name
    chain = request.chain
    with tempfile.TemporaryDirectory() as directory:
        for file, data in files.items():
            Path(directory, file).write_bytes(data)
        polynomials = CalibrationTool(Path(directory, f"{name}.config"), name)
        splines = CalibrationTool(Path(directory, f"{name}_spline.config"), name)
        request.notes.append(
            Finding(
                "export_accuracy",
                "in the fitted range and at the middle of each eta bin, EtaJES reads back "
                f"within {loss_at_middles(polynomials, bins, lowest):.3%} as polynomials, and "
                f"within {loss_at_middles(splines, bins, SPLINE_LOWEST_PT):.4%} as splines",
            )
        )
        for kind, tool in (("polynomials", polynomials), ("splines", splines)):
            losses = describe_losses(tool, chain, request.quantity)
            request.notes.append(
                Finding(
                    "export_accuracy", f"for jets like those of the fit, the {kind} miss {losses}"
                )
            )
    if chain.mass_step:
        request.notes.append(
            Finding(
                "export_incomplete",
                "EtaJES knows no mass, so it corrects every jet as one of average mass; the "
                "export to correctionlib does not",
            )
        )


def contents(request: ExportRequest) -> dict[Path, bytes]:
    """Two main configurations, for polynomials and for splines, and the files that they name."""
    _refuse_what_does_not_fit(request)
    if not (request.options.quantity or request.chain.provenance.quantity):
        request.notes.append(
            Finding(
                "assumed_quantity",
                "nothing says what the calibration is of, so that is taken as the pT; give "
                "--quantity energy if it is the energy",
            )
        )
    bins = eta_bins(request.chain, request.quantity)
    lowest = lowest_pt(bins)
    files = _files(request, bins, lowest)
    _state_losses(request, files, bins, lowest)
    if not request.chain.mass_step:
        request.left_out.append(request.path / f"{request.name}_JMS.root")
    return {request.path / file: data for file, data in files.items()}
