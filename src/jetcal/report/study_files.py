"""The files that a study leaves behind."""

import json
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import boost_histogram as bh
import numpy as np
import tomli_w

from jetcal.base.file_header import digest, header, spell_infinities
from jetcal.base.files import write_text
from jetcal.base.findings import stored_findings
from jetcal.calibration.calibration import chain_of
from jetcal.calibration.chain import Chain
from jetcal.calibration.steps.offset import OffsetStep
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.execution.forks import alongside
from jetcal.histograms.histogram_file import HistogramFile
from jetcal.kernels.axis import response_edges
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.histogram_set import HistogramSet
from jetcal.study.closure_table import overview_rows
from jetcal.study.result import Study
from jetcal.toy.fitted import calibration_text

SUMMARY_VERSION = 1

_REBIN = 14


def _browsable(histogram: ResponseHistogram) -> Any:
    binning = histogram.binning
    regions = binning.regions.count
    merged = 1 if regions == 1 else _REBIN
    edges = response_edges() * binning.scale
    axes: list[Any] = [
        bh.axis.Variable(edges[::merged]),
        bh.axis.Variable(binning.edges, underflow=False, overflow=False),
        bh.axis.Integer(0, regions, underflow=False, overflow=False),
    ]
    browsable = bh.Histogram(*axes, storage=bh.storage.Weight())
    starts = [0, *range(1, len(edges) + 1, merged)]
    browsable[...] = np.add.reduceat(histogram.contents, starts, axis=2).transpose(2, 1, 0, 3)
    return browsable[:, :, 0] if regions == 1 else browsable


def browsable_histograms(filled: HistogramSet) -> dict[str, Any]:
    """Ordinary ROOT histograms: a TH2D, or with regions a TH3D with coarser response bins."""
    return {f"{name}/response": _browsable(one) for name, one in filled.histograms.items()}


def _steps(chain: Chain) -> list[dict[str, Any]]:
    entries = []
    for step in chain.steps:
        entry: dict[str, Any] = {"step": step.label, "kind": step.kind, "variables": step.variables}
        if isinstance(step, SmoothStep | OffsetStep):
            fit = step.fit
            entry |= {
                "effect": fit.effect,
                "parameters": fit.freedom,
                "significant": fit.is_significant,
            }
        entries.append(entry)
    return entries


def _resolution(chain: Chain) -> dict[str, Any] | None:
    if chain.resolution is None:
        return None
    chi2, ndf = chain.resolution.goodness
    return {"variables": chain.resolution_variables, "chi2": chi2, "ndf": ndf}


def _distribution(study: Study, estimator: str) -> dict[str, Any] | None:
    if (distribution := chain_of(study.calibrations[estimator]).distribution) is None:
        return None
    chi2, ndf = distribution.goodness
    agreement = {
        own.quantity: {"chi2": own.chi2, "bins": own.bins, "probability": own.chance}
        for own in study._agreements
        if own.estimator == estimator
    }
    return {"chi2": chi2, "ndf": ndf, "agreement": agreement}


def study_summary(study: Study) -> dict[str, Any]:
    def regions(estimator: str) -> list[dict[str, Any]]:
        step = chain_of(study.calibrations[estimator]).last
        return [
            {
                **step.regions[index].columns,
                "curve": part.kind,
                "range": part.fit.curve.x_range.tolist(),
                **part.method_result.figures,
            }
            for index, part in enumerate(step.parts)
        ]

    summary = {
        **header("summary", SUMMARY_VERSION),
        "verdict": asdict(study.verdict),
        **stored_findings(study.warnings),
        "overview": overview_rows(study.closure),
        "closure_sample": study.closure_sample,
        "jet_by_jet": study.jet_by_jet,
        "cutflow": study.cutflow,
        "skipped": study.skipped,
        "inputs": study.inputs,
        "steps": {name: _steps(chain_of(each)) for name, each in study.calibrations.items()},
        "resolution": {
            name: _resolution(chain_of(each)) for name, each in study.calibrations.items()
        },
        "distribution": {name: _distribution(study, name) for name in study.calibrations},
        "calibrations": {estimator: regions(estimator) for estimator in study.calibrations},
    }
    return dict(spell_infinities(summary))


def _write_results(study: Study, directory: Path, config_text: str) -> None:
    for name, calibration in study.calibrations.items():
        calibration.save(directory / f"calibration_{name}.json")
    study.closure.save(directory / "closure.csv")
    for name in ("feature_closure", "mass_closure", "eta_closure", "steps"):
        if len(table := getattr(study, name)):
            table.save(directory / f"{name}.csv")
    write_text(directory / "config.toml", config_text)
    summary = json.dumps(study_summary(study), indent=1)
    write_text(directory / "summary.json", summary + "\n")
    filled = study._histograms
    stored = HistogramFile(filled.binning, filled.pack(), study._record)
    stored.write(directory / "histograms.root", browsable_histograms(filled))


def _with_model_beside(config: dict[str, Any], directory: Path) -> dict[str, Any]:
    """A calibration that served as the model is too long for config.toml, and gets a file."""
    if (text := calibration_text(config.get("model"))) is None:
        return config
    name = f"model_{digest(text)[:8]}.json"
    write_text(directory / name, text)
    return config | {"model": name}


def write_study(study: Study, directory: Path, report: bool, label: str | None, cpus: int) -> None:
    config = _with_model_beside(study.config, directory)
    config_text = tomli_w.dumps(config | ({"label": label} if label else {}))
    if not report:
        _write_results(study, directory, config_text)
        return
    with alongside([partial(_write_results, study, directory, config_text)], cpus):
        from jetcal.report.page import write_report  # matplotlib is slow to import.
    write_report(study, directory, config_text, label, cpus)
