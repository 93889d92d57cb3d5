"""The step for the mass, and the correction of eta.

Each is a small chain of its own, which is derived on a `View` of the jets.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.calibration.eta_correction import EtaCorrection, shift_as_response
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.steps.mass import LOG_TRUTH, MassStep
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.calibration.steps.step import Step, apply_steps
from jetcal.config.settings import SampleSettings
from jetcal.execution.engine import Engine
from jetcal.features.backfitting import TrueFeature
from jetcal.features.fit import FeatureFit
from jetcal.features.selection import JetSelection
from jetcal.response.binning import automatic_binning
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.pairs import MASS_RATIO, TRUE_MASS_RATIO, TRUTH_ETA, Pairs
from jetcal.response.regions import Regions
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.sources.views import View
from jetcal.study.derive import derive_binned_step, region_responses

MASS_FEATURE = TrueFeature(TRUE_MASS_RATIO, stand_in=MASS_RATIO)
"""What the fit of the pT or the energy has to take along, if the mass is calibrated with it."""

# The true mass is fitted between these fractions of the truth value.
_RATIO_RANGE = (0.001, 0.999)
# A cut on reco eta reaches as far into true eta as all but this share of the jets move.
_FARTHEST_SHARE = 0.01


def _curve_after(
    fit: FeatureFit, steps: Sequence[Step], settings: SampleSettings
) -> tuple[BinnedStep, list[Finding]]:
    source = fit.source
    stage = f"filling for the {fit.estimator.name} at known true values"
    filled = source.fill_after(fit.engine, stage, steps)
    responses = region_responses(filled.fitted, fit.estimator, fit.thresholds, recover=False)
    return derive_binned_step(responses, source.record.with_settings(settings), fit.engine.progress)


class _Derived(NamedTuple):
    """The surface of the true feature is the last of `surfaces`."""

    surfaces: list[SmoothStep]
    curve: BinnedStep
    warnings: list[Finding]


def _derive_on(
    view: View, engine: Engine, estimator: Estimator, true_feature: TrueFeature
) -> _Derived:
    no_thresholds = [RegionThresholds()] * view.binning.regions.count
    histogram = view.fill_raw(engine).fitted
    fit = FeatureFit(view, engine, histogram, no_thresholds, estimator, true_feature)
    surfaces = [step for step in fit.steps() if isinstance(step, SmoothStep)]
    curve, about_curve = _curve_after(fit, surfaces, view.settings)
    return _Derived(surfaces, curve, fit.warnings + about_curve)


@dataclass(frozen=True)
class _AsMassRatio:
    """The jets of the fit with m / x as their truth, and as reco the mass after `steps` over x.

    Against that ratio the response is nearly the same at any x, and the jets fill a rectangle.
    """

    selection: JetSelection
    steps: Sequence[Step]

    def __call__(self, pairs: Pairs) -> Pairs:
        jets = self.selection.select(pairs)
        ratio = jets.variables[TRUE_MASS_RATIO]
        mass = jets.variables[MASS_RATIO] * apply_steps(self.steps, jets.reco, jets.variables)
        variables = {**jets.variables, LOG_TRUTH: np.log(jets.truth)}
        seen = Pairs(ratio, mass / jets.truth, jets.weight, jets.event, variables)
        # A negative raw mass marks a jet that has none.
        usable = np.isfinite(ratio) & (ratio > 0) & np.isfinite(mass) & (mass >= 0)
        return seen.rows(usable)


def with_mass_step(
    fit: FeatureFit, steps: Sequence[Step]
) -> tuple[tuple[Step, ...], list[Finding]]:
    """`steps` end with the surface in `MASS_FEATURE`, which becomes a part of the mass step."""
    *measured, value_surface = steps
    assert isinstance(value_surface, SmoothStep)
    source = fit.source
    given = fit.source.settings
    plain = SampleSettings(core_window=given.core_window, outside=given.outside)
    value_curve, _ = _curve_after(fit, steps, plain)

    # Pileup and eta do more to the mass than to scale it with the jet.
    features = {*given.feature, *(["rho"] if given.offset else [])}
    view = View(
        source,
        f"mass for the {fit.estimator.name}",
        _AsMassRatio(fit.selection, measured),
        automatic_binning(*_RATIO_RANGE, source.binning.regions, source.binning_after(steps).scale),
        plain.model_copy(update={"feature": {name: name for name in features}}),
    )
    try:
        surfaces, ratio_curve, warnings = _derive_on(
            view, fit.engine, fit.estimator, TrueFeature(LOG_TRUTH, is_whole=True)
        )
    except JetcalError as error:
        raise JetcalError(f"the mass cannot be calibrated: {error}") from error
    step = MassStep(value_surface, value_curve, tuple(surfaces[:-1]), surfaces[-1], ratio_curve)
    start = f"{fit.estimator.name} of the mass, whose truth is mass / value"
    prefix = f"{fit.estimator.name}: "
    about_mass = []
    for warning in warnings:
        text = warning.removeprefix(prefix).replace(" GeV", "")  # That truth has no unit.
        about_mass.append(Finding(warning.code, text).about(start))
    return (*measured, step), about_mass


@dataclass(frozen=True)
class _AsEtaShift:
    """The matched jets with a true eta from `low` to `high`, and their shift as the response."""

    low: float
    high: float

    def __call__(self, pairs: Pairs) -> Pairs:
        eta = pairs.variables[TRUTH_ETA]
        reco = pairs.truth * shift_as_response(pairs.variables["eta"], eta)
        seen = Pairs(pairs.truth, reco, pairs.weight, pairs.event, {TRUTH_ETA: eta})
        usable = np.isfinite(reco) & ~np.isnan(pairs.reco) & (eta >= self.low) & (eta <= self.high)
        return seen.rows(usable)


def _clear_of_the_ends(sample: Pairs) -> _AsEtaShift:
    """Where reco eta ends, jets that moved outwards may have been cut, which feigns a bias."""
    eta = sample.variables["eta"]
    shift = np.abs(eta - sample.variables[TRUTH_ETA])
    known = np.isfinite(shift)
    if not shift[known].any():
        raise JetcalError(
            "no jet has a reco eta that differs from its true one; check truth_eta and reco_eta, "
            "or leave out eta_correction"
        )
    margin = np.quantile(shift[known], 1 - _FARTHEST_SHARE)
    return _AsEtaShift(eta[known].min() + margin, eta[known].max() - margin)


def derive_eta_correction(fit: FeatureFit) -> EtaCorrection:
    """One for all `by` bins, whose edges in reco eta would bias it."""
    source = fit.source
    given = fit.source.settings
    settings = SampleSettings(core_window=given.core_window, holdout=given.holdout, seed=given.seed)
    binning = replace(source.binning, regions=Regions(), scale=1.0)
    try:
        convert = _clear_of_the_ends(fit.sample)
        view = View(source, f"eta for the {fit.estimator.name}", convert, binning, settings)
        # Its warnings speak of a response, and would mislead. The closure shows any miss.
        (surface,), curve, _ = _derive_on(view, fit.engine, fit.estimator, TrueFeature(TRUTH_ETA))
    except JetcalError as error:
        raise JetcalError(f"eta cannot be corrected: {error}") from error
    return EtaCorrection(surface, curve)
