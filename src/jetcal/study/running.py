"""A study from start to end, whatever its source."""

from collections.abc import Sequence
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.formats import spell_infinities
from jetcal.calibration.calibration import Calibration
from jetcal.calibration.data import CalibrationData
from jetcal.kernels import fill
from jetcal.response.estimators import Estimator
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.odd_values import find_odd_values
from jetcal.response.thresholds.finding import find_thresholds
from jetcal.response.thresholds.known import KnownCuts
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.study.deriving import derive_calibration, read_regions
from jetcal.study.diagnostics import validity
from jetcal.study.diagnostics.curves import other_raw_value
from jetcal.study.diagnostics.sample import sample_warnings, unit_warnings
from jetcal.study.diagnostics.thresholds import threshold_warnings
from jetcal.study.diagnostics.weights import weight_warnings
from jetcal.study.diagnostics.wording import input_names
from jetcal.study.engine import Engine
from jetcal.study.histogram_file import digest
from jetcal.study.measuring import ClosureMeasurement
from jetcal.study.result import Study, validity_key
from jetcal.study.settings import ANALYSIS_KEYS
from jetcal.study.source import Source, calibration_digests
from jetcal.study.tally import FIT, RAW, Tally
from jetcal.study.verdict import judge


def fingerprint(source: Source, calibrations: Sequence[CalibrationData] = ()) -> str:
    """Equal for two runs if, and only if, they give the same results."""
    return digest([source.config, source.record, calibration_digests(calibrations)])


def _check_not_empty(histogram: ResponseHistogram, tally: Tally, source: Source) -> None:
    if histogram.sums[..., fill.W2].any():
        return
    names = input_names(source.record["inputs"])
    if histogram.sums[..., fill.JETS].any():
        raise JetcalError(f"all weights are zero in {names}; give another weight, or 1 for none")
    counts = [
        f"{kind}: " + ", ".join(f"{count} {fate}" for fate, count in fates.items() if count)
        for kind, fates in tally.cutflow.items()
        if any(fates.values())
    ]
    causes = [*(counts or ["no entries"]), *unit_warnings(histogram), *tally.skipped[:1]]
    raise JetcalError(f"the sample is empty: no pairs to use in {names} ({'; '.join(causes)})")


def _input_warnings(source: Source, tally: Tally) -> list[str]:
    found = [*source.record["warnings"], *(f"skipped: {reason}" for reason in tally.skipped)]
    outside = tally.cutflow.get("pairs", {}).get("outside the truth bins")
    if outside and source.binning.bins is None:
        low, high = source.binning.bounds((0, source.binning.cells))
        found.append(
            f"{outside} pairs lie outside the automatic range, {low:g} to {high:g}; "
            "give bins to use them"
        )
    if broken := sum(fates.get("non-finite", 0) for fates in tally.cutflow.values()):
        found.append(f"{broken} jets or events with non-finite values were left out")
    return found


def _examine(source: Source, tally: Tally) -> tuple[list[RegionThresholds], list[str]]:
    """The thresholds of each region, and warnings about the sample."""
    histogram = tally.fitted
    cells = histogram.unweighted_cells(histogram.binning.regions.everything().members)
    odd = find_odd_values(histogram.reco_values, cells)
    known = KnownCuts(**source.record.get("known_cuts", {}))
    thresholds = find_thresholds(histogram, source.settings.reco_threshold, known, odd)
    return thresholds, sample_warnings(histogram, odd, thresholds) + weight_warnings(histogram)


def _provenance(source: Source) -> dict[str, Any]:
    filled = {k: v for k, v in source.record["config"].items() if k not in ANALYSIS_KEYS}
    config = filled | source.settings.model_dump(exclude_none=True, include=set(ANALYSIS_KEYS))
    read = {key: source.record[key] for key in ("inputs", "given")}
    return {"config": spell_infinities(config), **read}


def _finish(
    source: Source,
    engine: Engine,
    tally: Tally,
    thresholds: list[RegionThresholds],
    calibrations: Sequence[CalibrationData],
    warnings: list[str],
    **described: Any,
) -> Study:
    measurement = ClosureMeasurement(tally, thresholds, source.settings.recover, source.expectation)
    table, cutflow = measurement.table(calibrations, engine.progress), dict(tally.cutflow)
    cutflow.pop("calibration", None)
    warnings = _input_warnings(source, tally) + warnings
    for calibration in calibrations:
        counts = validity.count_by_validity(calibration, tally)
        cutflow[validity_key(calibration.estimator.name)] = counts
        warnings += validity.validity_warnings(calibration, counts)
    jet_by_jet = not set(tally.histograms) <= {RAW, FIT}
    applied = calibration_digests(calibrations) if jet_by_jet else {}
    return Study(
        calibrations={data.estimator.name: Calibration(data) for data in calibrations},
        closure=table,
        verdict=judge(table, source.settings.tolerance),
        warnings=list(dict.fromkeys(warnings + validity.distortion_warnings(table))),
        jet_by_jet=jet_by_jet,
        cutflow=cutflow,
        inputs=source.record["inputs"],
        skipped=tally.skipped,
        config=source.config,
        _tally=tally,
        _record={**source.record, "calibrations": applied},
        **described,
    )


def run_study(source: Source, engine: Engine, second_pass: bool = True) -> Study:
    """Derive calibrations and measure their closure: jet by jet, or else on the histograms."""
    tally, settings = source.fill_raw(engine), source.settings
    _check_not_empty(tally.fitted, tally, source)
    thresholds, about_sample = _examine(source, tally)
    calibrations, warnings = [], list(about_sample)
    for name in settings.estimator:
        estimator = Estimator(name, settings.core_window)
        try:
            calibration, more = derive_calibration(
                tally.fitted, estimator, thresholds, settings, _provenance(source), engine.progress
            )
        except JetcalError as error:  # What is odd about the sample is the likeliest cause.
            raise JetcalError("; ".join([str(error), *about_sample])) from error
        calibrations.append(calibration)
        warnings += more
    if second_pass:
        source.add_calibrated(engine, tally, calibrations)
    is_toy = "model" in source.record["config"]
    return _finish(
        *(source, engine, tally, thresholds, calibrations, warnings),
        closure_sample="independent"
        if is_toy
        else "held_out"
        if FIT in tally.histograms
        else "same",
        command=["toy" if "model" in source.config else "derive"],
    )


def _closure_sample(source: Source, calibration: CalibrationData) -> str:
    """Whether the calibration has seen these jets."""
    fitted, here = calibration.provenance.get("config", {}), source.record["config"]
    seen = {
        key for item in calibration.provenance.get("inputs", []) for key in item.get("origins", ())
    }
    if not any(seen.intersection(item.get("origins", ())) for item in source.record["inputs"]):
        return "independent"
    held_out = 0 < here["holdout"] <= fitted["holdout"] and here["seed"] == fitted["seed"]
    return "held_out" if held_out else "same"


def run_closure(source: Source, engine: Engine, calibrations: Sequence[CalibrationData]) -> Study:
    """Measure the closure of calibrations that exist already."""
    tally = source.fill_calibrated(engine, calibrations)
    raw = tally.histograms[RAW]
    _check_not_empty(raw, tally, source)
    thresholds, warnings = _examine(source, tally)
    for calibration in calibrations:
        readings = read_regions(raw, calibration.estimator, thresholds, source.settings.recover)
        warnings += threshold_warnings(readings)
    for reco in dict.fromkeys(item.get("reco") for item in source.record["inputs"]):
        warnings += other_raw_value(calibrations[0], reco)
    return _finish(
        *(source, engine, tally, thresholds, calibrations, warnings),
        closure_sample=_closure_sample(source, calibrations[0]),
        command=["closure", *(f"calibration_{c.estimator.name}.json" for c in calibrations)],
    )
