"""The files that a study leaves behind."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import boost_histogram as bh
import numpy as np
import tomli_w

from jetcal.base.files import write_text
from jetcal.base.formats import header, spell_infinities
from jetcal.calibration.calibration import data_of
from jetcal.response.histogram import ResponseHistogram
from jetcal.study.histogram_file import HistogramFile
from jetcal.study.result import Study
from jetcal.study.tally import Tally

SUMMARY_VERSION = 1

_REBIN = 14


def _browsable(histogram: ResponseHistogram) -> Any:
    if histogram.binning.regions.count == 1:
        return histogram.histogram[:, :, 0]
    # boost-histogram's own rebinning takes a second for every 82 regions.
    response, *others = histogram.histogram.axes
    coarse = bh.Histogram(
        bh.axis.Variable(response.edges[::_REBIN]), *others, storage=bh.storage.Weight()
    )
    starts = [0, *range(1, len(response.edges) + 1, _REBIN)]
    coarse[...] = np.add.reduceat(histogram.contents, starts, axis=2).transpose(2, 1, 0, 3)
    return coarse


def browsable_histograms(tally: Tally) -> dict[str, Any]:
    """Ordinary ROOT histograms: a TH2D, or with regions a TH3D with coarser response bins."""
    return {f"{name}/response": _browsable(one) for name, one in tally.histograms.items()}


def _summary(study: Study) -> dict[str, Any]:
    def regions(estimator: str) -> list[dict[str, Any]]:
        data = data_of(study.calibrations[estimator])
        return [
            {
                **data.regions.columns(index),
                "curve": part.kind,
                "range": part.fit.curve.x_range.tolist(),
                **part.outcome.figures,
            }
            for index, part in enumerate(data.parts)
        ]

    return {
        **header("summary", SUMMARY_VERSION),
        "verdict": asdict(study.verdict),
        "warnings": study.warnings,
        "closure_sample": study.closure_sample,
        "jet_by_jet": study.jet_by_jet,
        "cutflow": study.cutflow,
        "skipped": study.skipped,
        "inputs": study.inputs,
        "calibrations": {estimator: regions(estimator) for estimator in study.calibrations},
    }


def write_study(study: Study, directory: Path, report: bool) -> None:
    for name, calibration in study.calibrations.items():
        calibration.save(directory / f"calibration_{name}.json")
    study.closure.save(directory / "closure.csv")
    config_text = tomli_w.dumps(study.config)
    write_text(directory / "config.toml", config_text)
    summary = json.dumps(spell_infinities(_summary(study)), indent=1)
    write_text(directory / "summary.json", summary + "\n")
    tally = study._tally
    stored = HistogramFile(tally.binning, tally.pack(), study._record)
    stored.write(directory / "histograms.root", browsable_histograms(tally))
    if report:
        from jetcal.output.report import write_report  # matplotlib is slow to import.

        write_report(study, directory, config_text)
