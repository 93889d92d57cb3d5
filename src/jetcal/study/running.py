"""A study from start to end, whatever its source."""

from collections.abc import Sequence
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.calibration.calibration import Calibration
from jetcal.calibration.data import CalibrationData
from jetcal.kernels import fill
from jetcal.response.estimators import Estimator
from jetcal.response.histogram import ResponseHistogram
from jetcal.study import concerns
from jetcal.study.closure_table import judge
from jetcal.study.deriving import Thresholds, derive_calibration, find_thresholds
from jetcal.study.engine import Engine
from jetcal.study.histogram_file import digest
from jetcal.study.measuring import ClosureMeasurement
from jetcal.study.result import Study
from jetcal.study.settings import ANALYSIS_KEYS
from jetcal.study.source import Source, calibration_digests
from jetcal.study.tally import FIT, RAW, Tally


def fingerprint(source: Source, calibrations: Sequence[CalibrationData] = ()) -> str:
    """Equal for two runs if, and only if, they give the same results."""
    return digest([source.config, source.record, calibration_digests(calibrations)])


def _check_not_empty(histogram: ResponseHistogram, tally: Tally, source: Source) -> None:
    if histogram.sums[..., fill.W2].any():
        return
    names = concerns.input_names(source.record["inputs"])
    if histogram.sums[..., fill.JETS].any():
        raise JetcalError(f"all weights are zero in {names}; give another weight, or 1 for none")
    counts = [
        f"{kind}: " + ", ".join(f"{count} {fate}" for fate, count in fates.items() if count)
        for kind, fates in tally.cutflow.items()
        if any(fates.values())
    ]
    causes = [*(counts or ["no entries"]), *concerns.unit_concerns(histogram), *tally.skipped[:1]]
    raise JetcalError(f"the sample is empty: no pairs to use in {names} ({'; '.join(causes)})")


def _input_concerns(source: Source, tally: Tally) -> list[str]:
    found = [*source.record["warnings"], *(f"skipped: {reason}" for reason in tally.skipped)]
    outside = tally.cutflow.get("pairs", {}).get("outside the truth bins")
    if outside and source.binning.bins is None:
        low, high = source.binning.bounds((0, source.binning.cells))
        found.append(
            f"{outside} pairs lie outside the automatic range, {low:g} to {high:g}; "
            "give bins to use them"
        )
    broken = sum(tally.cutflow.get(kind, {}).get("non-finite", 0) for kind in tally.cutflow)
    return found + [f"{broken} jets or events with non-finite values were left out"] * bool(broken)


def fit_calibrations(
    source: Source, tally: Tally, engine: Engine
) -> tuple[list[CalibrationData], Thresholds, list[str]]:
    """A calibration for each estimator, the thresholds that were allowed for, and warnings."""
    settings, histogram = source.settings, tally.fitted
    _check_not_empty(histogram, tally, source)
    thresholds = find_thresholds(histogram, settings.reco_threshold)
    warnings = _input_concerns(source, tally) + concerns.sample_concerns(histogram)
    filled = {k: v for k, v in source.record["config"].items() if k not in ANALYSIS_KEYS}
    config = filled | settings.model_dump(exclude_none=True, include=set(ANALYSIS_KEYS))
    provenance = {"config": config, **{key: source.record[key] for key in ("inputs", "given")}}
    calibrations = []
    for name in settings.estimator:
        estimator = Estimator(name, settings.core_window)
        calibration, more = derive_calibration(
            histogram, estimator, thresholds, settings, provenance, engine.progress
        )
        calibrations.append(calibration)
        warnings += more
    return calibrations, thresholds, warnings


def _finish(
    source: Source,
    engine: Engine,
    measurement: ClosureMeasurement,
    calibrations: Sequence[CalibrationData],
    **described: Any,
) -> Study:
    tally, table = measurement.tally, measurement.table(calibrations, engine.progress)
    jet_by_jet = not set(tally.histograms) <= {RAW, FIT}
    applied = calibration_digests(calibrations) if jet_by_jet else {}
    return Study(
        calibrations={data.estimator.name: Calibration(data) for data in calibrations},
        closure=table,
        verdict=judge(table, source.settings.tolerance),
        jet_by_jet=jet_by_jet,
        cutflow=tally.cutflow,
        inputs=source.record["inputs"],
        skipped=tally.skipped,
        config=source.config,
        _tally=tally,
        _record={**source.record, "calibrations": applied},
        **described,
    )


def run_study(source: Source, engine: Engine) -> Study:
    """Derive calibrations and measure their closure."""
    tally = source.fill_raw(engine)
    calibrations, thresholds, warnings = fit_calibrations(source, tally, engine)
    source.add_calibrated(engine, tally, calibrations)
    is_toy = "model" in source.record["config"]
    sample = "independent" if is_toy else "held_out" if FIT in tally.histograms else "same"
    measurement = ClosureMeasurement(tally, thresholds, source.settings.recover, source.expectation)
    command = ["toy" if "model" in source.config else "derive"]
    return _finish(
        source,
        engine,
        measurement,
        calibrations,
        warnings=warnings,
        closure_sample=sample,
        command=command,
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
    tally, settings = source.fill_calibrated(engine, calibrations), source.settings
    raw = tally.histograms[RAW]
    _check_not_empty(raw, tally, source)
    thresholds = find_thresholds(tally.fitted, settings.reco_threshold)
    measurement = ClosureMeasurement(tally, thresholds, settings.recover, source.expectation)
    warnings = _input_concerns(source, tally) + concerns.sample_concerns(raw)
    for reco in dict.fromkeys(item.get("reco") for item in source.record["inputs"]):
        warnings += concerns.other_raw_value(calibrations[0], reco)
    return _finish(
        source,
        engine,
        measurement,
        calibrations,
        warnings=warnings,
        closure_sample=_closure_sample(source, calibrations[0]),
        command=["closure", *(f"calibration_{c.estimator.name}.json" for c in calibrations)],
    )
