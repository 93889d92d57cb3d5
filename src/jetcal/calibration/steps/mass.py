"""The step that calibrates the mass together with the pT or the energy.

Let x be a jet's true value and m its true mass, and y and n the same as they enter the step. Their
centres are fitted as functions of both true values,

    y = F(x, m / x)        n / x = G(m / x, x),

and the step solves these two equations for x and m. Neither depends on how the jets are spread in
x or in m, as a function of a measured value would. F and G are each a curve and a surface.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jetcal.base.arrays import Floats, Variables
from jetcal.base.errors import JetcalError
from jetcal.base.options import Options
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.calibration.steps.step import (
    Step,
    apply_steps,
    error_after_steps,
    undo_steps,
    variables_of_steps,
)
from jetcal.response.pairs import MASS_RATIO, TRUE_MASS_RATIO

LOG_TRUTH = "ln truth"
"""The feature of G."""

TINY = 1e-9
"""A value or a ratio that is not positive is taken as this, where all factors are frozen."""

# The two equations are solved in turn. The value changes by only a few percent with the mass, so
# each round gains more than a digit. A fixed number keeps the result a smooth function.
_ROUNDS = 6
_SLOPE_STEP = 0.01


class _Stored(Options):
    value_surface: dict[str, Any]
    value_curve: dict[str, Any]
    features: list[dict[str, Any]]
    ratio_surface: dict[str, Any]
    ratio_curve: dict[str, Any]


@dataclass(frozen=True)
class Solution:
    """`output` is the value of a jet with the same `x` and an average mass. `ratio` is m / x."""

    output: Floats
    x: Floats
    ratio: Floats


@dataclass(frozen=True, eq=False)
class MassStep(Step):
    """Maps a jet's value to the one that a jet of the same truth value and an average mass has.

    The steps before it scale the mass as they do the value. Both curves have frozen factors beyond
    their ranges, so a mass goes to zero with the raw one.

    Attributes
    ----------
    value_surface, value_curve
        F. Their inverses take y to x.
    features
        They take out what n / x still owes to eta, pileup and the other features.
    ratio_surface, ratio_curve
        G. Their inverses take n / x on to m / x.
    """

    kind = "mass"

    value_surface: SmoothStep
    value_curve: BinnedStep
    features: tuple[SmoothStep, ...]
    ratio_surface: SmoothStep
    ratio_curve: BinnedStep

    @property
    def variables(self) -> tuple[str, ...]:
        names = variables_of_steps([*self.features, self.value_curve])
        return (MASS_RATIO, *(name for name in names if name != LOG_TRUTH))

    def truth_for(self, value: Floats, variables: Variables) -> Floats:
        """The x of a jet with this value and an average mass."""
        return apply_steps([self.value_curve], np.maximum(value, TINY), variables)

    def _entering_ratio(self, y: Floats, variables: Variables) -> tuple[Floats, Variables]:
        """n / x, and the variables for `features`. They change slowly, so a first x will do."""
        x = self.truth_for(y, variables)
        mass = np.clip(variables[MASS_RATIO], TINY, 1 / TINY) * np.maximum(y, TINY)
        return mass / x, {**variables, LOG_TRUTH: np.log(x)}

    def _evened_ratio(self, y: Floats, variables: Variables) -> Floats:
        return apply_steps(self.features, *self._entering_ratio(y, variables))

    def _true_ratio(self, mass: Floats, x: Floats, variables: Variables) -> Floats:
        steps = [self.ratio_surface, self.ratio_curve]
        return apply_steps(steps, mass / x, {**variables, LOG_TRUTH: np.log(x)})

    def solve(self, y: Floats, evened_ratio: Floats, variables: Variables) -> Solution:
        """`evened_ratio` is the result of the `features`, so only the `by` variables are needed."""
        x = self.truth_for(y, variables)
        mass = evened_ratio * x
        for _ in range(_ROUNDS):
            ratio = self._true_ratio(mass, x, variables)
            output = apply_steps([self.value_surface], y, {**variables, TRUE_MASS_RATIO: ratio})
            x = self.truth_for(output, variables)
        return Solution(output, x, self._true_ratio(mass, x, variables))

    def _solved(self, y: Floats, variables: Variables) -> Solution:
        return self.solve(y, self._evened_ratio(y, variables), variables)

    def calibrate(self, y: Floats, variables: Variables, out: Floats) -> Floats:
        """A jet whose mass is missing counts as an average one."""
        out[:] = np.where(np.isnan(variables[MASS_RATIO]), y, self._solved(y, variables).output)
        return out

    def mass(self, y: Floats, variables: Variables) -> Floats:
        solution = self._solved(y, variables)
        return solution.ratio * solution.x

    def relative_mass_error(self, y: Floats, variables: Variables, of_value: Floats) -> Floats:
        """`of_value` is the relative error on x, which matters where the mass is mostly noise."""
        solution = self._solved(y, variables)
        entering, with_x = self._entering_ratio(y, variables)
        steps = [*self.features, self.ratio_surface, self.ratio_curve]
        own = error_after_steps(steps, entering, with_x) / apply_steps(steps, entering, with_x)
        mass = self._evened_ratio(y, variables) * self.truth_for(y, variables)
        moved = self._true_ratio(mass, solution.x * (1 + _SLOPE_STEP), variables)
        change_with_x = 1 + np.log(moved / solution.ratio) / np.log1p(_SLOPE_STEP)
        return np.asarray(np.hypot(own, change_with_x * of_value))

    def ratio_at_centre(self, x: Floats, mass: Floats, variables: Variables) -> Floats:
        """The raw mass over the raw value of the jet that is calibrated to `x` and `mass`."""
        x = np.maximum(x, TINY)
        ratio = np.maximum(mass / x, TINY)
        true = {**variables, TRUE_MASS_RATIO: ratio, LOG_TRUTH: np.log(x)}
        y = undo_steps([self.value_surface, self.value_curve], x, true)
        evened = x * undo_steps([self.ratio_surface, self.ratio_curve], ratio, true)
        first_x = self.truth_for(y, variables)
        with_x = {**variables, LOG_TRUTH: np.log(first_x)}
        return undo_steps(self.features, evened / first_x, with_x) * first_x / y

    def _with_true_ratio(self, output: Floats, variables: Variables) -> Variables:
        """The variables for `value_surface`, of the jets that the step gives this output."""
        x = self.truth_for(output, variables)
        y = output
        for _ in range(_ROUNDS):
            mass = self._evened_ratio(y, variables) * self.truth_for(y, variables)
            true = {**variables, TRUE_MASS_RATIO: self._true_ratio(mass, x, variables)}
            y = self.value_surface.input_for(output, true)
        return true

    def response(self, x: Floats, variables: Variables) -> Floats:
        response = self.value_surface.response(x, self._with_true_ratio(x, variables))
        return np.where(np.isnan(variables[MASS_RATIO]), 1, response)

    def response_error(self, x: Floats, variables: Variables) -> Floats:
        return self.value_surface.response_error(x, self._with_true_ratio(x, variables))

    def slope(self, x: Floats, variables: Variables) -> Floats:
        return self.value_surface.slope(x, self._with_true_ratio(x, variables))

    def output_error(self, x: Floats, variables: Variables) -> Floats:
        return self.value_surface.output_error(x, self._with_true_ratio(x, variables))

    def with_outside(self, outside: str) -> Self:
        return replace(
            self,
            value_surface=self.value_surface.with_outside(outside),
            value_curve=self.value_curve.with_outside(outside),
            features=tuple(step.with_outside(outside) for step in self.features),
            ratio_surface=self.ratio_surface.with_outside(outside),
            ratio_curve=self.ratio_curve.with_outside(outside),
        )

    def as_stored(self) -> dict[str, Any]:
        return {
            "value_surface": self.value_surface.as_stored(),
            "value_curve": self.value_curve.as_stored(),
            "features": [step.as_stored() for step in self.features],
            "ratio_surface": self.ratio_surface.as_stored(),
            "ratio_curve": self.ratio_curve.as_stored(),
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any], version: int) -> Self:
        checked = _Stored.parse(stored)
        step = cls(
            value_surface=SmoothStep.from_stored(checked.value_surface, version),
            value_curve=BinnedStep.from_stored(checked.value_curve, version),
            features=tuple(SmoothStep.from_stored(each, version) for each in checked.features),
            ratio_surface=SmoothStep.from_stored(checked.ratio_surface, version),
            ratio_curve=BinnedStep.from_stored(checked.ratio_curve, version),
        )
        features = (*step.value_surface.features, *step.ratio_surface.features)
        if features != (TRUE_MASS_RATIO, LOG_TRUTH):
            raise JetcalError("the surfaces of the mass step must be in the two true values")
        return step
