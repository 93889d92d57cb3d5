"""The offset step and the smooth steps of a study."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.steps.fitted_surface import FittedSurface
from jetcal.calibration.steps.offset import PILEUP_IN_JET, OffsetStep
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.calibration.steps.step import Step
from jetcal.calibration.surface import Surface
from jetcal.execution.engine import Engine
from jetcal.features.backfitting import Backfit, Measure
from jetcal.features.first_fit import FirstFit, PassOverAllJets
from jetcal.features.knots import intervals_for
from jetcal.features.model import FitJets, JetMeasurement, measure_in_memory
from jetcal.features.selection import JetSelection, SampleTaker
from jetcal.features.term import Term
from jetcal.kernels import fill
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.pairs import Pairs
from jetcal.response.regions import Regions
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.sources.pairs.source import PairSource

# Sweeps over all jets, which start from the solution on the sample and so need few.
_MOST_FULL_SWEEPS = 4
# Interactions are looked for once the single features have had this many sweeps.
_SWEEPS_BEFORE_PAIRS = 3
# The offset is nearly linear in rho × area and changes slowly with eta, so it needs few knots. It
# is continued up to this factor beyond the jets' own rho × area, and held constant from there.
_PILEUP_INTERVALS, _PILEUP_REACH, _OFFSET_ETA_COARSENESS = 3, 1.5, 3
_CLOSURE_BINS = 10
# The regions of a surface have at most this many intervals together, which bounds the memory.
_MOST_INTERVALS_IN_ALL = 4000


def _closure_edges(values: Floats) -> list[float]:
    """Up to ten bins with about as many jets each, which split no value that many jets share."""
    values = values[np.isfinite(values)]
    if not len(values):
        return [-math.inf, math.inf]
    shares = np.arange(1, _CLOSURE_BINS) / _CLOSURE_BINS
    inner = np.quantile(values, shares, method="higher")
    rounded = np.array([float(f"{edge:.3g}") for edge in inner])
    if len(np.unique(rounded)) == len(np.unique(inner)):
        inner = rounded
    low, high = values.min(), values.max()
    if (inner <= low).any() and high > low:
        inner = np.append(inner, values[values > low].min())
    inner = np.unique(inner[(inner > low) & (inner <= high)])
    return [float(low), *inner.tolist(), float(np.nextafter(high, np.inf))]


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
    warnings: list[str] = field(default_factory=list)

    def steps(self) -> tuple[Step, ...]:
        """All the steps before the binned one."""
        steps, settings = self.source.after.steps, self.source.settings
        if settings.offset:
            steps = (*steps, self._offset_step(steps))
        if settings.feature:
            steps = (*steps, *self._smooth_steps(steps))
        return steps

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
        stage, taker = (
            f"sampling for the {self.estimator.name}",
            SampleTaker(self.selection, self._shares),
        )
        return Pairs.from_columns(self.source.run_pass(self.engine, stage, taker).to_arrays())

    def _start(
        self, fixed: Sequence[Step], regions: Regions
    ) -> tuple[FirstFit, FitJets, Backfit, int]:
        """Returns also the number of intervals that a feature may have."""
        binning = replace(self.source.binning_after(fixed), regions=regions)
        first_fit = FirstFit.of(self.sample, self.selection, fixed, binning)
        jets = first_fit.jets(self.sample)
        if not len(jets):
            raise JetcalError(
                f"{len(self.sample.truth)} unbiased pairs are too few to fit a response to, so no "
                "feature or offset can be fitted"
            )
        positive = self.source.settings.extrapolation == "constant"
        all_jets = (self.histogram.sums[..., fill.JETS] * self.selection.is_unbiased).sum()
        intervals = min(
            intervals_for(all_jets / regions.count), _MOST_INTERVALS_IN_ALL // regions.count
        )
        return (
            first_fit,
            jets,
            Backfit(jets, regions.count, self.estimator, positive),
            max(intervals, 1),
        )

    def _on_sample(self, jets: FitJets, what: str) -> Measure:
        def measure(name: str, measurement: JetMeasurement) -> dict[str, Floats]:
            self.engine.progress(f"fitting the {what} for the {self.estimator.name}", 0, 1)
            return measure_in_memory(measurement, jets, self.engine.threads)

        return measure

    def _on_all_jets(self, first_fit: FirstFit, what: str) -> Measure | None:
        """None if the sample has them all."""

        def measure(name: str, measurement: JetMeasurement) -> dict[str, Floats]:
            stage = f"{self.estimator.name} {what}: {name}"
            return self.source.run_pass(
                self.engine, stage, PassOverAllJets(first_fit, measurement)
            ).arrays

        return measure if (self._shares < 1).any() else None

    def _fitted(self, term: Term, jets: FitJets, shown: Sequence[str]) -> FittedSurface:
        coefficients, errors = term.result()
        surface = Surface(term.grid, coefficients, self.source.settings.extrapolation)
        effect = surface(jets.centre, jets.variables, jets.region)[0] / jets.centre - 1
        edges = {name: _closure_edges(jets.variables[name]) for name in shown}
        rms = float(np.sqrt(np.mean(effect**2)))
        return FittedSurface(surface, errors, edges, rms, term.freedom, term.log_odds)

    def _offset_step(self, fixed: Sequence[Step]) -> OffsetStep:
        """A second surface takes the response's own dependence on eta, and is then dropped."""
        first_fit, jets, backfit, intervals = self._start(fixed, Regions())
        pileup = jets.variables[PILEUP_IN_JET]
        pileup = pileup[np.isfinite(pileup)]
        if not len(pileup) or not np.ptp(pileup) > 0 or not pileup.max() > 0:
            raise JetcalError("offset: rho × area is the same for all jets, so it cannot be fitted")
        top = _PILEUP_REACH * np.quantile(pileup[pileup > 0], 0.999)
        axes = [FeatureAxis(PILEUP_IN_JET, np.linspace(0, top, _PILEUP_INTERVALS + 1))]
        eta = [name for name in ("eta", "abseta") if name in jets.variables][:1]
        axes += [backfit.axis(name, max(intervals // _OFFSET_ETA_COARSENESS, 2)) for name in eta]
        offset = backfit.term(*axes, centred=(0,))
        backfit.terms = [offset, *(backfit.term(backfit.axis(name, intervals)) for name in eta)]
        backfit.settle(self._on_sample(jets, "offset"))
        if on_all_jets := self._on_all_jets(first_fit, "offset"):
            backfit.settle(on_all_jets, _MOST_FULL_SWEEPS)
        self.warnings += backfit.warnings()
        return OffsetStep(self._fitted(offset, jets, ["rho"]))

    def _smooth_steps(self, fixed: Sequence[Step]) -> list[SmoothStep]:
        settings, regions = self.source.settings, self.source.binning.regions
        first_fit, jets, backfit, intervals = self._start(fixed, regions)
        # Features that follow pileup bring back a dependence on rho that the offset had removed.
        follows_up = settings.offset and "rho" not in settings.feature
        # In the order of their names, so that the order in which they were given changes nothing.
        names = sorted([*settings.feature, "rho"] if follows_up else settings.feature)
        backfit.terms = [backfit.term(backfit.axis(name, intervals)) for name in names]
        on_sample = self._on_sample(jets, "features")
        for sweep in range(_SWEEPS_BEFORE_PAIRS):
            backfit.sweep(on_sample)
            if sweep == 0:
                backfit.put_offsets_first()
        backfit.add_interactions(on_sample, intervals)
        backfit.settle(on_sample)
        if on_all_jets := self._on_all_jets(first_fit, "features"):
            backfit.sweep(on_all_jets)
            backfit.add_interactions(on_all_jets, intervals)
            backfit.settle(on_all_jets, _MOST_FULL_SWEEPS - 1)
        self.warnings += backfit.warnings()
        fits = (self._fitted(term, jets, term.grid.names) for term in backfit.terms)
        steps = [SmoothStep(fit, regions, settings.outside) for fit in fits]
        # A step that nobody asked for has to earn its place.
        asked = [(name,) for name in settings.feature]
        return [step for step in steps if step.features in asked or step.fit.is_significant]
