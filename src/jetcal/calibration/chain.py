"""A calibration as a chain of steps. Users see it through `Calibration`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jetcal.base.arrays import Bools, Floats, Variables
from jetcal.base.errors import JetcalError
from jetcal.base.file_header import digest
from jetcal.calibration.distribution.jet_distribution import JetDistribution
from jetcal.calibration.eta_correction import EtaCorrection
from jetcal.calibration.non_closure import NonClosure
from jetcal.calibration.resolution import JetResolution
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.steps.mass import MassStep
from jetcal.calibration.steps.step import (
    Step,
    apply_steps,
    error_after_steps,
    undo_steps,
    variables_of_steps,
)
from jetcal.calibration.typical_jets import TypicalJets
from jetcal.config.provenance import Provenance
from jetcal.config.settings import FileSettings
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.pairs import MASS_RATIO


@dataclass(frozen=True, eq=False)
class Chain:
    """The raw value goes through the `earlier` steps in order, and then through the `last`.

    The first `inherited` steps are a correction that existed already, on top of which the rest was
    derived. The errors of the steps are taken as independent.

    A file of format 1 has no `resolution` and no `non_closure`, and one of format 2 still no
    `distribution`. Only a chain with earlier steps has `typical_jets`. An `eta_correction` comes
    after all steps, and changes none of their values.
    """

    earlier: tuple[Step, ...]
    last: BinnedStep
    stored_provenance: dict[str, Any]
    inherited: int = 0
    resolution: JetResolution | None = None
    distribution: JetDistribution | None = None
    non_closure: NonClosure | None = None
    typical_jets: TypicalJets | None = None
    eta_correction: EtaCorrection | None = None

    @property
    def steps(self) -> tuple[Step, ...]:
        return (*self.earlier, self.last)

    @property
    def estimator(self) -> Estimator:
        return self.last.estimator

    @property
    def variables(self) -> tuple[str, ...]:
        return variables_of_steps(self.steps)

    @property
    def keywords(self) -> tuple[str, ...]:
        """The variables as users give them, who know a mass and not its ratio to the value."""
        names = ("mass" if name == MASS_RATIO else name for name in self.variables)
        return tuple(dict.fromkeys(names))

    @property
    def mass_step(self) -> MassStep | None:
        return next((step for step in self.earlier[::-1] if isinstance(step, MassStep)), None)

    @property
    def smooth_in(self) -> dict[str, Sequence[float]]:
        """The variables that a step evens out smoothly, with edges to show the closure between."""
        return {name: edges for step in self.steps for name, edges in step.closure_edges.items()}

    @cached_property
    def feature_ranges(self) -> dict[str, tuple[float, float]]:
        """For each variable that a step is smooth in, the range that all of them were fitted in."""
        ranges: dict[str, tuple[float, float]] = {}
        for step in self.steps:
            ends = {axis.name: axis.breaks for axis in step.axes} | dict(step.closure_edges)
            for name in step.variables:
                if name in ends and not self.is_periodic(name):
                    low, high = ranges.get(name, (-math.inf, math.inf))
                    ranges[name] = max(low, float(ends[name][0])), min(high, float(ends[name][-1]))
        return ranges

    def is_periodic(self, variable: str) -> bool:
        return any(
            axis.periodic for step in self.steps for axis in step.axes if axis.name == variable
        )

    @cached_property
    def provenance(self) -> Provenance:
        """Read on first use, so that a flaw in it cannot keep a calibration from being applied."""
        return Provenance.from_dict(self.stored_provenance)

    @property
    def quantity(self) -> str:
        """pt, energy or mass. It is taken as pt if nothing says which."""
        return self.provenance.quantity or "pt"

    def fingerprint(self) -> str:
        """Equal for two chains that do the same to every jet."""
        steps = [*self.steps, *(self.eta_correction.steps if self.eta_correction else ())]
        if len(steps) == 1:
            return self.last.fingerprint()
        return digest([step.fingerprint() for step in steps])

    def calibrate(self, reco: Floats, variables: Variables, out: Floats) -> Floats:
        return self.last.calibrate(apply_steps(self.earlier, reco, variables), variables, out)

    def response(self, truth: Floats, variables: Variables) -> Floats:
        response = self.last.response(truth, variables)
        for step in reversed(self.earlier):
            response = response * step.response(response * truth, variables)
        return response

    def response_error(self, truth: Floats, variables: Variables) -> Floats:
        response = self.last.response(truth, variables)
        error = self.last.response_error(truth, variables)
        for step in reversed(self.earlier):
            x = response * truth
            own = step.response_error(x, variables) * response
            error = np.hypot(error * step.slope(x, variables), own)
            response = response * step.response(x, variables)
        return error

    @property
    def resolution_variables(self) -> tuple[str, ...]:
        smooth = self.resolution.variables if self.resolution else ()
        return tuple(dict.fromkeys((*self.last.variables, *smooth)))

    def resolution_and_error(self, truth: Floats, variables: Variables) -> tuple[Floats, Floats]:
        if self.resolution is None:
            raise JetcalError(
                "this calibration holds no resolution: it is from jetcal 1.0, or had too few jets; "
                "derive it again"
            )
        region = self.last.served_regions.locate(variables, len(truth))
        return self.resolution.width_and_error(truth, variables, region)

    def fitted_distribution(self) -> JetDistribution:
        if self.distribution is None:
            raise JetcalError(
                "this calibration holds no distribution of reco: it is from an earlier jetcal, or "
                "its jets were too few or too coarsely binned for a width; derive it again"
            )
        return self.distribution

    def _from_distribution(
        self, read: Callable[..., Floats], truth: Floats, score: Floats, variables: Variables
    ) -> Floats:
        """What `read`, a method of the distribution, gives in the unit of truth; else NaN."""
        distribution = self.fitted_distribution()
        region = self.last.served_regions.locate(variables, len(truth))
        jets = distribution.covers(truth, region)
        x = truth[jets]
        own = {name: values[jets] for name, values in variables.items()}
        found = np.full(len(truth), np.nan)
        found[jets] = x * read(distribution, x, score[jets], own, region[jets])
        if distribution.given_features:
            found[jets] *= self.resolution_and_error(x, own)[0]
        return found

    def _last_input(self, truth: Floats, score: Floats, variables: Variables) -> Floats:
        deviation = self._from_distribution(JetDistribution.quantile, truth, score, variables)
        return self.last.centre(truth, variables) + deviation

    def raw_quantile(self, truth: Floats, score: Floats, variables: Variables) -> Floats:
        """The raw value of the jet with this normal score."""
        return undo_steps(self.earlier, self._last_input(truth, score, variables), variables)

    def calibrated_quantile(self, truth: Floats, score: Floats, variables: Variables) -> Floats:
        return apply_steps([self.last], self._last_input(truth, score, variables), variables)

    def calibrated_quantile_error(
        self, truth: Floats, score: Floats, variables: Variables
    ) -> Floats:
        of_shape = self._from_distribution(JetDistribution.error, truth, score, variables)
        of_centre = self.error(self.raw_quantile(truth, 0 * score, variables), variables)
        slope = self.last.slope(self.calibrated_quantile(truth, score, variables), variables)
        return np.asarray(np.hypot(of_shape, of_centre * self.last.slope(truth, variables)) / slope)

    def typical_variables(self, x: Floats, eta: float | None, count: int = 24) -> dict[str, Floats]:
        """The variables of `count` jets at each x in turn, at `eta` if that is given.

        With no typical jets at hand, the jets take turns among the regions that have this eta.
        """
        if self.typical_jets:
            found = {n: v.ravel() for n, v in self.typical_jets.nearest(x, eta, count).items()}
        else:
            regions = self.last.regions
            picked = np.linspace(0, regions.count, count, endpoint=False).astype(int)
            middles = [regions[k].middle for k in (picked + np.arange(count)) % regions.count]
            found = {
                n: np.tile([m[n] for m in middles], len(x)).astype(float) for n in regions.names
            }
        return self._at_eta(found, eta, count * len(x))

    def average_variables(self, x: Floats, eta: float | None) -> dict[str, Floats]:
        """Those of one average jet at each x, in the middle one of any `by` bins besides eta's."""
        regions = self.last.regions
        found = self.typical_jets.average(x, eta) if self.typical_jets else {}
        found |= {
            n: np.full(len(x), float(v)) for n, v in regions[regions.count // 2].middle.items()
        }
        return self._at_eta(found, eta, len(x))

    def _at_eta(
        self, variables: dict[str, Floats], eta: float | None, jets: int
    ) -> dict[str, Floats]:
        if eta is None:
            return variables
        same_as_eta = [name for name in self.variables if self.meaning_of(name) == "eta"]
        return (
            variables
            | dict.fromkeys(same_as_eta, np.full(jets, eta))
            | {"abseta": np.full(jets, abs(eta))}
        )

    def is_fitted(self, truth: Floats, variables: Variables) -> Bools:
        """Whether each value lies in the fitted range of its region."""
        parts = self.last.parts
        ranges = np.array([*(part.fit.curve.x_range for part in parts), [np.nan] * 2])
        region = self.last.served_regions.locate(variables, len(truth))
        low, high = ranges[np.minimum(region, len(parts))].T
        return np.asarray((truth >= low) & (truth <= high))

    def meaning_of(self, variable: str) -> str:
        """``eta``, ``phi``, ``rho``, ``area`` or ``npv`` for another name of it; else the name."""
        settings = self.provenance.settings
        return settings.meaning_of(variable) if isinstance(settings, FileSettings) else variable

    def error(self, reco: Floats, variables: Variables) -> Floats:
        """The statistical error on the calibrated value."""
        return error_after_steps(self.steps, reco, variables)

    def _before_mass_step(self, reco: Floats, variables: Variables) -> tuple[MassStep, Floats]:
        if (step := self.mass_step) is None:
            raise JetcalError("this calibration has none of the mass; derive it with mass")
        return step, apply_steps(self.earlier[: self.earlier.index(step)], reco, variables)

    def mass_factor(self, reco: Floats, variables: Variables) -> Floats:
        """Calibrated mass / raw mass. It is 1 unless the raw mass and value are both positive."""
        step, values = self._before_mass_step(reco, variables)
        ratio = variables[MASS_RATIO]
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = step.mass(values, variables) / (ratio * reco)
        return np.where((ratio <= 0) | (reco <= 0), 1, factor)

    def relative_mass_error(self, reco: Floats, variables: Variables) -> Floats:
        step, values = self._before_mass_step(reco, variables)
        with np.errstate(divide="ignore", invalid="ignore"):
            calibrated = apply_steps(self.steps, reco, variables)
            of_value = self.error(reco, variables) / calibrated
        return step.relative_mass_error(values, variables, of_value)

    def corrected_eta(self, reco: Floats, variables: Variables) -> Floats:
        if self.eta_correction is None:
            raise JetcalError("this calibration has none of eta; derive it with eta_correction")
        return self.eta_correction(apply_steps(self.steps, reco, variables), variables["eta"])


def chain_fingerprints(chains: Sequence[Chain]) -> dict[str, str]:
    """By estimator."""
    return {chain.estimator.name: chain.fingerprint() for chain in chains}
