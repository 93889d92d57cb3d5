"""All the steps of one estimator's calibration, and its resolution."""

from dataclasses import dataclass, replace

from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.calibration.chain import Chain
from jetcal.calibration.typical_jets import TypicalJets
from jetcal.execution.engine import Engine
from jetcal.features.fit import FeatureFit
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.histogram_set import HistogramSet
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.sources.source import PairSource, Source
from jetcal.study.derive import derive_binned_step, region_responses
from jetcal.study.derive_mass_and_eta import MASS_FEATURE, derive_eta_correction, with_mass_step
from jetcal.study.diagnostics.inputs import other_raw_value
from jetcal.study.distribution.from_jets import (
    distribution_from_histograms,
    distribution_from_sample,
)
from jetcal.study.resolution.points import resolution_from_histograms, resolution_from_sample


@dataclass(frozen=True)
class DerivedChain:
    """`last_inputs` are the histograms of the jets as the chain's last step takes them."""

    chain: Chain
    last_inputs: HistogramSet
    warnings: list[Finding]


def derive_chain(
    source: Source,
    engine: Engine,
    filled: HistogramSet,
    thresholds: list[RegionThresholds],
    estimator: Estimator,
) -> DerivedChain:
    """`filled` holds the raw jets of the source's first pass."""
    if not isinstance(source, PairSource):
        return _single_step(source, engine, filled, thresholds, estimator)
    settings = source.settings
    true_feature = MASS_FEATURE if settings.mass else None
    fit = FeatureFit(source, engine, filled.fitted, thresholds, estimator, true_feature)
    if settings.has_earlier_steps:
        derived = _with_earlier_steps(fit)
    else:
        derived = _single_step(source, engine, filled, thresholds, estimator)
    if not settings.eta_correction:
        return derived
    return replace(derived, chain=replace(derived.chain, eta_correction=derive_eta_correction(fit)))


def _single_step(
    source: Source,
    engine: Engine,
    filled: HistogramSet,
    thresholds: list[RegionThresholds],
    estimator: Estimator,
) -> DerivedChain:
    responses = region_responses(filled.fitted, estimator, thresholds, source.settings.recover)
    step, warnings = derive_binned_step(responses, source.record, engine.progress)
    resolution = resolution_from_histograms(step, responses) if source.resolves_width else None
    chain = Chain(
        (),
        step,
        source.record.provenance.as_dict(),
        resolution=resolution,
        distribution=distribution_from_histograms(step, responses),
    )
    return DerivedChain(chain, filled, warnings)


def _with_earlier_steps(fit: FeatureFit) -> DerivedChain:
    source = fit.source
    engine = fit.engine
    name = fit.estimator.name
    provenance = source.record.provenance
    try:
        earlier = fit.steps()
    except JetcalError as error:
        raise JetcalError("; ".join([str(error), *fit.warnings])) from error
    warnings = [warning.about(name) for warning in fit.warnings]
    if source.settings.mass:
        earlier, about_mass = with_mass_step(fit, earlier)
        warnings += about_mass
    for reco in provenance.raw_values:
        warnings += other_raw_value(source.after.provenance, reco)
    inputs = source.fill_after(engine, f"filling for the {name} curve", earlier)
    responses = region_responses(inputs.fitted, fit.estimator, fit.thresholds, recover=False)
    try:
        step, about_curves = derive_binned_step(responses, source.record, engine.progress)
    except JetcalError as error:
        raise JetcalError("; ".join([str(error), *warnings])) from error
    chain = Chain(earlier, step, provenance.as_dict(), len(source.after.steps))
    variables = {variable: fit.sample.variables[variable] for variable in chain.variables}
    chain = replace(
        chain,
        resolution=resolution_from_sample(chain, fit.sample, fit.selection)
        if source.resolves_width
        else None,
        typical_jets=TypicalJets.drawn_from(fit.sample.truth, variables),
    )
    distribution = distribution_from_sample(chain, responses, fit.sample, fit.selection)
    chain = replace(chain, distribution=distribution)
    return DerivedChain(chain, inputs, warnings + about_curves)
