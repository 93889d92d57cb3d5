"""A study from start to end, whatever its source."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from jetcal.base.errors import JetcalError
from jetcal.base.file_header import digest
from jetcal.base.findings import Finding
from jetcal.calibration.calibration import Calibration
from jetcal.calibration.chain import Chain, chain_fingerprints
from jetcal.calibration.validity import feature_range_warnings
from jetcal.config.provenance import Provenance
from jetcal.config.settings import SampleSettings, ToySettings
from jetcal.execution.engine import Engine
from jetcal.response.estimators import estimator_named
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.histogram_set import FIT, RAW, calibrated_name
from jetcal.sources.source import PairSource, Source
from jetcal.study.cell_closure import cell_warnings, measure_cell_closure
from jetcal.study.closure import ClosureMeasurement
from jetcal.study.closure_maps import closure_maps
from jetcal.study.derive import region_responses
from jetcal.study.derive_chain import derive_chain
from jetcal.study.diagnostics.curves import (
    count_by_validity,
    distortion_warnings,
    validity_warnings,
)
from jetcal.study.diagnostics.features import ignored_variable_warnings, widening_warnings
from jetcal.study.diagnostics.inputs import check_not_empty, input_warnings, other_raw_value
from jetcal.study.diagnostics.sample import shape_warnings
from jetcal.study.diagnostics.thresholds import threshold_warnings
from jetcal.study.distribution.prediction import prediction_warnings
from jetcal.study.examination import Examined, examine
from jetcal.study.feature_closure import measure_feature_closure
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
    # A warning may name files that lie beside the inputs and are none.
    record = replace(source.record, warnings=())
    return digest([source.config(), record.as_dict(), chain_fingerprints(chains), after])


def _conclude(
    source: Source,
    engine: Engine,
    examined: Examined,
    chains: Sequence[Chain],
    warnings: list[Finding],
    *,
    closure_sample: str,
    command: list[str],
    last_inputs: Mapping[str, ResponseHistogram],
    are_new: bool,
) -> Study:
    """Measure the closure, judge it, and collect all that there is to say.

    If the chains `are_new`, they take along the non-closure that is found.
    """
    settings = source.settings
    filled = examined.filled
    thresholds = examined.thresholds
    measurement = ClosureMeasurement(
        filled, thresholds, settings.recover, source.expectation, last_inputs
    )
    table, agreements = measurement.table(chains, engine.progress)
    feature_closure = measure_feature_closure(filled, chains, thresholds)
    maps = [each for chain in chains for each in closure_maps(filled, chain, thresholds)]
    mass_closure, eta_closure = measure_cell_closure(filled, chains, thresholds)
    steps = tabulate_steps(feature_closure)
    cutflow = {kind: fates for kind, fates in filled.cutflow.items() if kind != "calibration"}
    # The terminal shows only the first few, so what spoils the result comes before the details.
    first = input_warnings(source.record, filled)
    for chain in chains:
        first += ignored_variable_warnings(chain, feature_closure) + widening_warnings(chain, steps)
    warnings = first + cell_warnings(chains, mass_closure, eta_closure) + warnings
    for chain in chains:
        counts = count_by_validity(chain.last, filled)
        cutflow[validity_key(chain.estimator.name)] = counts
        warnings += validity_warnings(chain.last, counts)
        warnings += feature_range_warnings(chain, filled.cutflow)
        if chain.earlier and settings.recover:
            warnings.append(
                Finding(
                    "unused_setting",
                    "--recover has no effect: the steps before the curve move each jet's threshold",
                )
            )
    warnings += prediction_warnings(chains, agreements, are_new, closure_sample)
    if are_new:
        chains = [
            replace(chain, non_closure=remaining_non_closure(chain, table, feature_closure, maps))
            for chain in chains
        ]
    untested = (
        [f"Not measured: {vetoed:,} pairs that a threshold biases in part of a feature."]
        if (vetoed := examined.vetoed_pairs)
        else []
    )
    applied = chain_fingerprints(chains) if filled.has_calibrated else {}
    return Study(
        calibrations={chain.estimator.name: Calibration(chain) for chain in chains},
        closure=table,
        feature_closure=feature_closure,
        mass_closure=mass_closure,
        eta_closure=eta_closure,
        steps=steps,
        verdict=judge_closure(table, settings.tolerance, maps, untested, mass_closure),
        warnings=list(dict.fromkeys(warnings + distortion_warnings(table))),
        closure_sample=closure_sample,
        jet_by_jet=filled.has_calibrated,
        cutflow=cutflow,
        inputs=[item.as_dict() for item in source.record.provenance.inputs],
        skipped=filled.skipped,
        command=command,
        config=source.config(),
        _histograms=filled,
        _agreements=agreements,
        _record=replace(source.record, calibrations=applied),
    )


def run_study(source: Source, engine: Engine, jet_by_jet: bool = True) -> Study:
    """Derive calibrations and measure their closure.

    Without `jet_by_jet`, the closure of a single step is measured on the raw histograms.
    """
    filled = source.fill_raw(engine)
    settings = source.settings
    check_not_empty(filled.fitted, filled, source.record.provenance)
    examined = examine(source, engine, filled)
    filled = examined.filled
    thresholds = examined.thresholds
    about_sample = examined.warnings
    chains = []
    warnings = list(about_sample)
    last_inputs = {}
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
    if jet_by_jet or chains[0].earlier or chains[0].eta_correction:
        source.add_calibrated(engine, filled, chains)
    sample = "held_out" if FIT in filled.histograms else "same"
    return _conclude(
        source,
        engine,
        examined,
        chains,
        warnings,
        closure_sample="independent" if isinstance(settings, ToySettings) else sample,
        command=[source.command],
        last_inputs=last_inputs,
        are_new=True,
    )


def _closure_sample(fitted: Provenance, measured: Provenance) -> str:
    """Whether the jets that closure is measured on had a part in the fit."""
    if not fitted.origins & measured.origins:
        return "independent"
    then = fitted.settings
    now = measured.settings
    if not (isinstance(then, SampleSettings) and isinstance(now, SampleSettings)):
        return "same"
    return "held_out" if 0 < now.holdout <= then.holdout and now.seed == then.seed else "same"


def run_closure(source: Source, engine: Engine, chains: Sequence[Chain]) -> Study:
    """Measure the closure of calibrations that exist already."""
    filled = source.fill_calibrated(engine, chains)
    provenance = source.record.provenance
    check_not_empty(filled[RAW], filled, provenance)
    examined = examine(source, engine, filled, chains)
    filled = examined.filled
    thresholds = examined.thresholds
    warnings = list(examined.warnings)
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
        source,
        engine,
        examined,
        chains,
        warnings,
        closure_sample=_closure_sample(chains[0].provenance, provenance),
        command=["closure", *(f"calibration_{chain.estimator.name}.json" for chain in chains)],
        last_inputs={},
        are_new=False,
    )
