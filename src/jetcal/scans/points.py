"""The points of a scan: each is identified, run and stored by itself."""

import json
from contextlib import closing
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.base.file_header import digest, header, parse_versioned
from jetcal.base.files import read_text, write_text
from jetcal.base.findings import Finding, read_findings, stored_findings
from jetcal.base.version import __version__
from jetcal.calibration.calibration import chain_of
from jetcal.config.settings import ModelSettings, ToySettings
from jetcal.execution.engine import Engine
from jetcal.execution.threads import single_threaded_blas
from jetcal.sources.files import open_files
from jetcal.sources.source import Source
from jetcal.sources.toys import ToySource
from jetcal.study.closure_table import regions_in
from jetcal.study.predictions import calibrate_model, model_warnings, predict_all
from jetcal.study.result import Study
from jetcal.study.run import fingerprint, run_study
from jetcal.theory.calibrated import exact_centre
from jetcal.toy.layout import region_detectors
from jetcal.toy.model import resolve_model

FORMAT_VERSION = 1


@dataclass(frozen=True)
class PointResult:
    """A point's table and warnings, or the reason why it has none."""

    columns: dict[str, list[Any]]
    warnings: list[Finding]
    failure: str = ""

    def write(self, path: Path) -> None:
        stored = (
            header("scan point", FORMAT_VERSION) | asdict(self) | stored_findings(self.warnings)
        )
        write_text(path, json.dumps(stored))

    @classmethod
    def read(cls, path: Path) -> "PointResult":
        _, stored = parse_versioned(read_text(path), "scan point", FORMAT_VERSION, path)
        return cls(stored["columns"], read_findings(stored), stored["failure"])


def _open(command: str, values: dict[str, Any]) -> Source:
    return (
        ToySource(ToySettings.parse(values)) if command == "toy" else open_files(values, Engine())
    )


def identify(command: str, values: dict[str, Any]) -> str:
    """Check a point's settings, and return a fingerprint under which its result is stored."""
    if command == "predict":
        settings = ModelSettings.parse(values)
        model = resolve_model(settings.model, settings.sigma).as_dict()
        return digest([__version__, settings.model_dump(), model])
    with closing(_open(command, values)) as source:
        return digest([__version__, fingerprint(source)])


def _fitted_beside_true(study: Study) -> dict[str, Any]:
    """Columns with the fitted response, its error, and the toy model's true response."""
    table = study.closure
    settings = study._record.settings
    numbers = regions_in(study.closure)[0]
    assert isinstance(settings, ToySettings)
    spec = resolve_model(settings.model)
    fitted, error, true = np.full((3, len(table)), np.nan)
    for name, calibration in study.calibrations.items():
        step = chain_of(calibration).last
        for region, detector in enumerate(region_detectors(spec, step.regions)):
            rows = (table["estimator"] == name) & (numbers == region) & np.isfinite(table["x"])
            x = table["x"][rows]
            fit = step.parts[region].fit
            fitted[rows] = fit.curve(x) / x
            error[rows] = fit.response_error(x)
            true[rows] = exact_centre(detector, step.estimator, x)[0] / x
    return {"response_fitted": fitted, "response_fitted_error": error, "response_true": true}


@single_threaded_blas()
def run_point(command: str, values: dict[str, Any], threads: int) -> PointResult:
    try:
        if command == "predict":
            settings = ModelSettings.parse(values)
            calibrations = [calibrate_model(settings, name) for name in settings.estimator]
            columns = dict(predict_all(calibrations, settings))
            warnings = model_warnings(calibrations, settings)
        else:
            with closing(_open(command, values)) as source:
                study = run_study(source, Engine(threads))
            columns = dict(study.closure)
            warnings = study.warnings
            columns |= _fitted_beside_true(study) if command == "toy" else {}
    except JetcalError as error:
        return PointResult({}, [], str(error))
    return PointResult({k: v.tolist() for k, v in columns.items()}, warnings)
