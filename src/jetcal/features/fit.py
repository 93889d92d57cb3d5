"""The offset step and the smooth steps of a study."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.calibration.steps.fitted_surface import FittedSurface
from jetcal.calibration.steps.offset import PILEUP_IN_JET, OffsetStep
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.calibration.steps.step import Step
from jetcal.calibration.surface import Surface
from jetcal.execution.engine import Engine
from jetcal.features.backfitting import Backfit, TrueFeature
from jetcal.features.first_fit import FirstFit, PassOverAllJets
from jetcal.features.knots import closure_edges
from jetcal.features.model import ResidualMeasurement, ResponseModel
from jetcal.features.offset import check_range_of_rho, offset_surface, pileup_axis, reach_warnings
from jetcal.features.selection import JetSelection, SampleTaker, repetition_warnings
from jetcal.features.term import Term
from jetcal.kernels import fill
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.pairs import Pairs
from jetcal.response.regions import Regions
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.sources.source import PairSource

# How often the surfaces are given more knots and pairs, on the sample and then on all jets.
_ROUNDS_ON_SAMPLE = 4
_ROUNDS_ON_ALL_JETS = 1
# The offset's sweeps over all jets, which start from the solution on the sample and so need few.
_MOST_FULL_SWEEPS = 4
# The offset changes slowly with eta, so it has this many times fewer knots than a feature.
_OFFSET_ETA_COARSENESS = 3


@dataclass
class FeatureFit:
    """Fits the steps that come between the correction `source.after` and the binned step.

    All the early sweeps run on a sample in memory. If that is only a part of the jets, the last
    few run on all of them.
    """

    source: PairSource
    engine: Engine
    histogram: ResponseHistogram
    thresholds: Sequence[RegionThresholds]
    estimator: Estimator
    true_feature: TrueFeature | None = None
    warnings: list[Finding] = field(default_factory=list)

    def steps(self) -> tuple[Step, ...]:
        """All the steps before the binned one. That of the `true_feature` comes last."""
        steps = self.source.after.steps
        settings = self.source.settings
        if settings.offset or self._features:
            self.warnings += repetition_warnings(self.sample)
        if settings.offset:
            steps = (*steps, self._offset_step(steps))
        if self._features:
            steps = (*steps, *self._smooth_steps(steps))
        return steps

    @property
    def _features(self) -> list[str]:
        true = [self.true_feature.name] if self.true_feature else []
        return [*self.source.settings.feature, *true]

    @cached_property
    def selection(self) -> JetSelection:
        return JetSelection.of(
            self.histogram, self.thresholds, self.estimator, self.source.settings
        )

    @cached_property
    def _shares(self) -> Floats:
        return self.selection.sample_shares(self.histogram)

    @cached_property
    def sample(self) -> Pairs:
        stage = f"sampling for the {self.estimator.name}"
        taker = SampleTaker(self.selection, self._shares)
        return Pairs.from_columns(
            self.source.stream.run_pass(self.engine, stage, taker).to_arrays()
        )

    @cached_property
    def _all_jets(self) -> float:
        return float((self.histogram.sums[..., fill.JETS] * self.selection.is_unbiased).sum())

    @property
    def _is_frozen(self) -> bool:
        return self.source.settings.extrapolation == "constant"

    def _first_fit(self, fixed: Sequence[Step], regions: Regions) -> FirstFit:
        binning = replace(self.source.binning_after(fixed), regions=regions)
        first_fit = FirstFit.of(self.sample, self.selection, fixed, binning)
        is_whole = bool(self.true_feature and self.true_feature.is_whole)
        return replace(first_fit, starts_from_truth=is_whole)

    def _backfit(self, first_fit: FirstFit, regions: Regions) -> Backfit:
        jets = first_fit.jets(self.sample)
        if not len(jets):
            raise JetcalError(
                f"{len(self.sample.truth)} unbiased pairs are too few to fit a response to, so no "
                "feature or offset can be fitted; add files, or leave out feature and offset"
            )
        return Backfit(
            jets,
            self._all_jets,
            regions,
            self.estimator,
            self._is_frozen,
            self.engine,
            self.true_feature,
        )

    @property
    def _has_more_jets(self) -> bool:
        return bool((self._shares < 1).any())

    def _go_on_with_all_jets(self, backfit: Backfit, first_fit: FirstFit, what: str) -> None:
        def pass_over_all(
            name: str, model: ResponseModel, measurement: ResidualMeasurement
        ) -> Mapping[str, Floats]:
            stage = f"{self.estimator.name} {what}: {name}"
            job = PassOverAllJets(first_fit, model, measurement)
            return self.source.stream.run_pass(self.engine, stage, job).arrays

        share = self._shares[self.selection.cells_of(self.sample.truth)]
        unthinned = replace(self.sample, weight=self.sample.weight / share)
        backfit.sweeps.go_on_with_all_jets(pass_over_all, first_fit.jets(unthinned).weight)

    def _closure_edges(self, name: str, backfit: Backfit) -> list[float]:
        """They follow the surface in this feature alone, if there is one, at a middling x."""
        jets = backfit.sample
        own = [term for term in backfit.terms if term.grid.names == (name,)]

        def effect(values: Floats) -> Floats:
            if not own:
                return np.zeros(len(values))
            x = np.full(len(values), np.median(jets.centre))
            region = np.full(len(values), np.bincount(jets.region).argmax(), np.int32)
            return Surface(own[0].grid, own[0].coefficients)(x, {name: values}, region)[0] / x

        holdout = self.source.settings.holdout
        effective = self.histogram.truth_weights().jets()[1].sum()
        shown = effective * (holdout / (1 - holdout) if holdout else 1)
        return closure_edges(name, jets.ascending(name), shown, effect)

    def _fitted(self, term: Term, backfit: Backfit, shown: Sequence[str]) -> FittedSurface:
        jets = backfit.sample
        coefficients, errors = backfit.result(term)
        surface = Surface(term.grid, coefficients, self.source.settings.extrapolation)
        effect = surface(jets.centre, jets.variables, jets.region)[0] / jets.centre - 1
        return FittedSurface(
            surface,
            errors,
            closure_edges={name: self._closure_edges(name, backfit) for name in shown},
            effect=float(np.sqrt(np.mean(effect**2))),
            freedom=term.freedom,
            log_odds=term.log_odds,
        )

    def _offset_step(self, fixed: Sequence[Step]) -> OffsetStep:
        """A second surface takes the response's own dependence on eta, and is then dropped."""
        first_fit = self._first_fit(fixed, Regions()).with_mean_areas(self.sample)
        backfit = self._backfit(first_fit, Regions())
        variables = backfit.sample.variables
        check_range_of_rho(variables["rho"])
        pileup = pileup_axis(variables[PILEUP_IN_JET])
        eta = [name for name in ("eta", "abseta") if name in variables][:1]
        coarse_eta = (backfit.coarse_axis(name, _OFFSET_ETA_COARSENESS) for name in eta)
        spread = float(np.nanstd(np.clip(variables[PILEUP_IN_JET], *pileup.breaks[[0, -1]])))
        offset = backfit.term(pileup, *coarse_eta, centred=(0,), offset=spread)
        backfit.terms = [offset, *(backfit.term(backfit.coarse_axis(name, 1)) for name in eta)]
        backfit.sweeps.settle(backfit.terms)
        if self._has_more_jets:
            self._go_on_with_all_jets(backfit, first_fit, "offset")
            backfit.sweeps.settle(backfit.terms, _MOST_FULL_SWEEPS)
        self.warnings += backfit.warnings() + reach_warnings(variables["rho"], pileup)
        fit = self._fitted(offset, backfit, ["rho"])
        grid, coefficients, errors = offset_surface(
            offset.grid, fit.surface.coefficients, fit.errors, self._is_frozen
        )
        surface = replace(fit.surface, grid=grid, coefficients=coefficients)
        return OffsetStep(replace(fit, surface=surface, errors=errors))

    def _smooth_steps(self, fixed: Sequence[Step]) -> list[SmoothStep]:
        settings = self.source.settings
        regions = self.source.binning.regions
        first_fit = self._first_fit(fixed, regions)
        backfit = self._backfit(first_fit, regions)
        # Features that follow pileup bring back a dependence on rho that the offset had removed.
        follows_up = settings.offset and "rho" not in settings.feature
        # In the order of their names, so that the order in which they were given changes nothing.
        names = sorted([*self._features, "rho"] if follows_up else self._features)
        backfit.terms = [backfit.term(backfit.axis(name)) for name in names]
        backfit.sweeps.sweep(backfit.terms)
        backfit.put_offsets_first()
        backfit.follow_residuals(_ROUNDS_ON_SAMPLE)
        if self._has_more_jets:
            self._go_on_with_all_jets(backfit, first_fit, "features")
            # One step from the solution on the sample comes close enough to search the residuals.
            backfit.follow_residuals(_ROUNDS_ON_ALL_JETS, sweeps=1)
        self.warnings += backfit.warnings()
        # Nothing closes against a stand-in, whose noise goes with that of the raw value.
        shown = ([name for name in term.grid.names if name in names] for term in backfit.terms)
        fits = map(self._fitted, backfit.terms, itertools.repeat(backfit), shown)
        steps = [SmoothStep(fit, regions, settings.outside) for fit in fits]
        # A step that nobody asked for has to earn its place.
        asked = [(name,) for name in self._features]
        return [step for step in steps if step.features in asked or step.fit.is_significant]
