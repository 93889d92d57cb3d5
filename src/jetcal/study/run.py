"""A study from start to end, whatever its source."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from jetcal.base.digest import digest
from jetcal.base.errors import JetcalError
from jetcal.calibration.calibration import Calibration
from jetcal.calibration.chain import Chain, chain_fingerprints
from jetcal.config.provenance import Provenance
from jetcal.config.settings import SampleSettings, ToySettings
from jetcal.execution.engine import Engine
from jetcal.response.estimators import estimator_named
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.histogram_set import FIT, RAW, HistogramSet, calibrated_name
from jetcal.response.odd_values import find_odd_values
from jetcal.response.thresholds.finding import find_thresholds
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.sources.pairs.source import PairSource
from jetcal.sources.source import Source
from jetcal.study.closure import ClosureMeasurement
from jetcal.study.derive import region_responses
from jetcal.study.derive_chain import derive_chain
from jetcal.study.diagnostics import validity
from jetcal.study.diagnostics.features import ignored_variable_warnings, widening_warnings
from jetcal.study.diagnostics.inputs import check_not_empty, input_warnings, other_raw_value
from jetcal.study.diagnostics.sample import sample_warnings, shape_warnings
from jetcal.study.diagnostics.thresholds import threshold_warnings
from jetcal.study.diagnostics.weights import weight_warnings
from jetcal.study.feature_closure import measure_feature_closure, rows_for_verdict
from jetcal.study.non_closure import remaining_non_closure
from jetcal.study.result import Study, validity_key
from jetcal.study.step_table import tabulate_steps
from jetcal.study.verdict import judge_closure


def fingerprint(source: Source, chains: Sequence[Chain] = ()) -> str:
    """Equal for two runs if, and only if, they have the same settings and inputs."""
    after = (
        [step.fingerprint() for step in source.after.steps]
        if isinstance(source, PairSource)
        else []
    )
    return digest([source.config(), source.record.as_dict(), chain_fingerprints(chains), after])


def _examine(source: Source, filled: HistogramSet) -> tuple[list[RegionThresholds], list[str]]:
    """The thresholds of each region, and warnings about the sample."""
    histogram, setting = filled.fitted, source.settings.reco_threshold
    cells = histogram.unweighted_cells(histogram.binning.regions.everything().members)
    odd = find_odd_values(histogram.reco_values, cells)
    thresholds = find_thresholds(histogram, setting, source.record.known_cuts, odd)
    return thresholds, sample_warnings(histogram, odd, thresholds) + weight_warnings(histogram)


def _conclude(
    source: Source,
    engine: Engine,
    filled: HistogramSet,
    thresholds: list[RegionThresholds],
    chains: Sequence[Chain],
    warnings: list[str],
    *,
    closure_sample: str,
    command: list[str],
    last_inputs: Mapping[str, ResponseHistogram],
) -> Study:
    """Measure the closure, judge it, and collect all that there is to say."""
    settings = source.settings
    measurement = ClosureMeasurement(
        filled, thresholds, settings.recover, source.expectation, last_inputs
    )
    table = measurement.table(chains, engine.progress)
    feature_closure = measure_feature_closure(filled, chains, thresholds)
    steps = tabulate_steps(feature_closure)
    cutflow = {kind: fates for kind, fates in filled.cutflow.items() if kind != "calibration"}
    # The terminal shows only the first few, so what spoils the result comes before the details.
    first = input_warnings(source.record, filled)
    for chain in chains:
        first += ignored_variable_warnings(chain, feature_closure) + widening_warnings(chain, steps)
    warnings = first + warnings
    for chain in chains:
        counts = validity.count_by_validity(chain.last, filled)
        cutflow[validity_key(chain.estimator.name)] = counts
        warnings += validity.validity_warnings(chain.last, counts)
        if chain.earlier and settings.recover:
            warnings.append(
                "recover has no effect: the steps before the curve move each jet's threshold"
            )
    applied = chain_fingerprints(chains) if filled.has_calibrated else {}
    return Study(
        calibrations={chain.estimator.name: Calibration(chain) for chain in chains},
        closure=table,
        feature_closure=feature_closure,
        steps=steps,
        verdict=judge_closure(table, settings.tolerance, rows_for_verdict(feature_closure, chains)),
        warnings=list(dict.fromkeys(warnings + validity.distortion_warnings(table))),
        closure_sample=closure_sample,
        jet_by_jet=filled.has_calibrated,
        cutflow=cutflow,
        inputs=[item.as_dict() for item in source.record.provenance.inputs],
        skipped=filled.skipped,
        command=command,
        config=source.config(),
        _histograms=filled,
        _record=replace(source.record, calibrations=applied),
    )


def run_study(source: Source, engine: Engine, jet_by_jet: bool = True) -> Study:
    """Derive calibrations and measure their closure.

    Without `jet_by_jet`, the closure of a single step is measured on the raw histograms.
    """
    filled, settings = source.fill_raw(engine), source.settings
    check_not_empty(filled.fitted, filled, source.record.provenance)
    thresholds, about_sample = _examine(source, filled)
    chains, warnings, last_inputs = [], list(about_sample), {}
    for name in settings.estimator:
        estimator = estimator_named(name, settings.core_window)
        try:
            derived = derive_chain(source, engine, filled, thresholds, estimator)
        except JetcalError as error:  # What is odd about the sample is the likeliest cause.
            raise JetcalError(
                "; ".join([str(error), *about_sample, *shape_warnings(filled.fitted)])
            ) from error
        chains.append(derived.chain)
        if derived.chain.earlier:
            last_inputs[name] = derived.last_inputs[RAW]
        # A feature may be the very thing that gives the raw response several maxima.
        warnings += shape_warnings(derived.last_inputs.fitted) + derived.warnings
    if jet_by_jet or chains[0].earlier:
        source.add_calibrated(engine, filled, chains)
    sample = "held_out" if FIT in filled.histograms else "same"
    study = _conclude(
        *(source, engine, filled, thresholds, chains, warnings),
        closure_sample="independent" if isinstance(settings, ToySettings) else sample,
        command=[source.command],
        last_inputs=last_inputs,
    )
    for chain in chains:
        left = remaining_non_closure(chain, study.closure, study.feature_closure)
        study.calibrations[chain.estimator.name] = Calibration(replace(chain, non_closure=left))
    return study


def _closure_sample(fitted: Provenance, measured: Provenance) -> str:
    """Whether the jets that closure is measured on had a part in the fit."""
    if not fitted.origins & measured.origins:
        return "independent"
    then, now = fitted.settings, measured.settings
    if not (isinstance(then, SampleSettings) and isinstance(now, SampleSettings)):
        return "same"
    return "held_out" if 0 < now.holdout <= then.holdout and now.seed == then.seed else "same"


def run_closure(source: Source, engine: Engine, chains: Sequence[Chain]) -> Study:
    """Measure the closure of calibrations that exist already."""
    filled, provenance = source.fill_calibrated(engine, chains), source.record.provenance
    check_not_empty(filled[RAW], filled, provenance)
    thresholds, warnings = _examine(source, filled)
    warnings += shape_warnings(
        filled[calibrated_name(chains[0].estimator.name)] if chains[0].earlier else filled[RAW]
    )
    for chain in chains:
        responses = region_responses(
            filled[RAW], chain.estimator, thresholds, source.settings.recover and not chain.earlier
        )
        warnings += threshold_warnings(responses)
    for reco in provenance.raw_values:
        warnings += other_raw_value(chains[0].provenance, reco)
    return _conclude(
        *(source, engine, filled, thresholds, chains, warnings),
        closure_sample=_closure_sample(chains[0].provenance, provenance),
        command=["closure", *(f"calibration_{chain.estimator.name}.json" for chain in chains)],
        last_inputs={},
    )
