"""The calibration methods, and an honest account of what each achieved."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from jetcal.base.arrays import Floats
from jetcal.calibration.curve import NotIncreasingError
from jetcal.calibration.region import Outcome
from jetcal.theory.closing import solve_closure
from jetcal.theory.corrected import corrected_curve, fit_corrected
from jetcal.theory.evidence import Evidence, Trial
from jetcal.theory.iterated import iterate

# A fitted correction is kept only if it lowers χ² by more than noise would.
_LEAST_GAIN = 12.0
_CLOSED_ENOUGH = 1e-3


@dataclass(frozen=True)
class Method:
    name: str = "plain"
    iterations: int = 1
    corrected_parameters: Sequence[float] | None = None

    def solve(self, evidence: Evidence, estimator: str) -> Outcome:
        """The curve to invert. The median closes as it is, so nothing is fitted for it."""
        given = self.corrected_parameters if self.name == "corrected" else None
        if self.name == "plain" or (estimator == "median" and given is None):
            return Outcome(evidence.f)
        try:
            if given is not None:
                return Outcome(corrected_curve(evidence, given), _named(given))
            if self.name == "iterated":
                return Outcome(iterate(evidence, self.iterations), {"iterations": self.iterations})
            return self._fit(evidence)
        except NotIncreasingError as error:
            raise NotIncreasingError(f"method {self.name}: {error}") from error

    def _fit(self, evidence: Evidence) -> Outcome:
        plain = evidence.trial(evidence.f)
        if np.isfinite(plain.closure).sum() < 4:
            reason = "the sample is too small: closure is measured at fewer than 4 points"
            return Outcome(evidence.f, shortfall=f"{reason}, so plain inversion is kept")
        figures = {}
        if self.name == "corrected":
            parameters = fit_corrected(evidence, plain)
            curve, figures = corrected_curve(evidence, parameters), _named(parameters)
        else:
            curve = solve_closure(evidence, plain)
        solved = evidence.trial(curve)
        before, after = (_pulls(trial, plain) for trial in (plain, solved))
        if evidence.has_noise and not (before**2).sum() - (after**2).sum() > _LEAST_GAIN:
            return Outcome(
                evidence.f,
                shortfall="the sample is too small to show a non-closure that could be corrected "
                f"(errors from {np.nanmin(plain.error):.2%} up), so plain inversion is kept",
            )
        miss = np.abs(solved.closure - 1)
        figures["non_closure_plain"] = float(np.nanmax(np.abs(plain.closure - 1)))
        figures["non_closure"] = float(np.nanmax(miss))
        figures["resolution_cost"] = float(np.nanmax(solved.resolution / plain.resolution) - 1)
        significant = chdtrc(len(after), (after**2).sum()) < 1e-4
        if self.name == "exact" and significant and np.nanmax(miss) > _CLOSED_ENOUGH:
            worst = np.nanargmax(miss / plain.error)
            where = f"{miss[worst]:.2%} is left at x = {evidence.targets[worst]:.4g}"
            return Outcome(curve, figures, f"no smooth increasing curve closes; {where}")
        return Outcome(curve, figures)


def _named(parameters: Sequence[float]) -> dict[str, float]:
    return dict(zip(("a1", "a2", "a3"), parameters, strict=True))


def _pulls(trial: Trial, plain: Trial) -> Floats:
    return np.asarray(((trial.closure - 1) / plain.error)[np.isfinite(plain.closure)])
