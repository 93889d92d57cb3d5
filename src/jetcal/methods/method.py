"""The methods, which choose the curve that is inverted, and what each achieved."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtrc, expit

from jetcal.base.arrays import Floats
from jetcal.calibration.curve import Curve, NotIncreasingError
from jetcal.calibration.region import MethodResult
from jetcal.methods.exact import solve_closure
from jetcal.response.estimators.estimator import Estimator
from jetcal.theory.closure_predictors import ClosurePredictor, PredictedClosure

_REJECTED = 1e9
# a1 stays within this many widths, and a3 above this share of the lowest x: a larger or a sharper
# step would make the curve fall.
_LARGEST_STEP = 3
_SHARPEST_STEP = 0.2


def corrected_curve(predictor: ClosurePredictor, parameters: Sequence[float]) -> Curve:
    """g = f + a1 / (1 + exp((x - a2) / a3)), which is eq. 95 of arXiv:1609.05195."""
    a1, a2, a3 = parameters
    f = predictor.f
    grid = predictor.grid
    return Curve.through(grid, f(grid) + a1 * expit((a2 - grid) / a3), f.extrapolation)


def fit_corrected(predictor: ClosurePredictor, plain: PredictedClosure) -> list[float]:
    """The parameters that bring the closure nearest to 1 over all targets."""
    first, last = predictor.targets[[0, -1]]
    width = predictor.width(predictor.targets[:1])[0]
    known = np.isfinite(plain.closure)
    # Offsets keep the finite-difference steps, which are relative, away from zero.
    units = np.array([width, first, first])
    offsets = np.array([10.0, 1.0, 0.0])

    def pulls(scaled: Floats) -> Floats:
        try:
            trial = predictor.closure_with(
                corrected_curve(predictor, ((scaled - offsets) * units).tolist())
            )
        except NotIncreasingError:
            return np.full(known.sum(), _REJECTED)
        return np.nan_to_num(((trial.closure - 1) / plain.error)[known], nan=_REJECTED)

    reach = last / first + 1
    bounds = (
        np.array([[-_LARGEST_STEP, 0, _SHARPEST_STEP], [_LARGEST_STEP, reach, reach]]) + offsets
    )
    start = np.array([0, 1, 1]) + offsets
    best = least_squares(pulls, start, bounds=tuple(bounds), diff_step=1e-4, ftol=1e-4, max_nfev=40)
    return [float(value) for value in (best.x - offsets) * units]


def iterate(predictor: ClosurePredictor, iterations: int) -> Curve:
    """Calibrate the calibrated jets again, `iterations` times, and return the one curve for it all.

    Inverting g and then the centre h of the result is the same as inverting g(h(x)). This is the
    iterated inversion of arXiv:1609.05195, eqs. 48 to 50.
    """
    curve = predictor.f
    grid = predictor.grid
    for _ in range(iterations):
        centre = predictor.calibrated_response(curve)
        curve = Curve.through(grid, curve(centre(grid)), curve.extrapolation)
    return curve


# A fitted correction is kept only if it lowers χ² by more than this, which noise does for three
# free parameters once in 130 times.
_LEAST_GAIN = 12.0
# What is left is reported if it is this unlikely and this large, a tenth of the usual aim of 1%.
_LEFT_BY_CHANCE = 1e-4
_CLOSED_ENOUGH = 1e-3
# Harm is reported from half of that aim.
_NOTABLE_HARM = 5e-3
# One more than the parameters of the corrected method.
_FEWEST_TARGETS = 4


@dataclass(frozen=True)
class Method:
    name: str = "plain"
    iterations: int = 1
    corrected_parameters: Sequence[float] | None = None

    def solve(self, predictor: ClosurePredictor, estimator: Estimator) -> MethodResult:
        """The curve to invert. The median closes with plain inversion, so it always gets f."""
        given = self.corrected_parameters if self.name == "corrected" else None
        if self.name == "plain" or (estimator.always_closes and given is None):
            return MethodResult(predictor.f)
        try:
            if given is not None:
                return MethodResult(corrected_curve(predictor, given), _named(given))
            plain = predictor.closure_with(predictor.f)
            return (
                self._iterate(predictor, plain)
                if self.name == "iterated"
                else self._fit(predictor, plain)
            )
        except NotIncreasingError as error:
            advice = (
                "; try method exact, or linear extrapolation" if self.name == "iterated" else ""
            )
            raise NotIncreasingError(f"method {self.name}: {error}{advice}") from error

    def _iterate(self, predictor: ClosurePredictor, plain: PredictedClosure) -> MethodResult:
        curve = iterate(predictor, self.iterations)
        solved = predictor.closure_with(curve)
        figures = {"iterations": float(self.iterations)}
        if not (np.isfinite(solved.closure) & np.isfinite(plain.closure)).any():
            return MethodResult(curve, figures)
        return MethodResult(
            curve, figures | _gains(plain, solved), _worsened(predictor, plain, solved)
        )

    def _fit(self, predictor: ClosurePredictor, plain: PredictedClosure) -> MethodResult:
        if np.isfinite(plain.closure).sum() < _FEWEST_TARGETS:
            reason = f"the sample is too small: closure is known at under {_FEWEST_TARGETS} points"
            return MethodResult(predictor.f, shortfall=f"{reason}, so plain inversion is kept")
        figures = {}
        if self.name == "corrected":
            parameters = fit_corrected(predictor, plain)
            curve = corrected_curve(predictor, parameters)
            figures = _named(parameters)
        else:
            curve = solve_closure(predictor, plain)
        solved = predictor.closure_with(curve)
        before, after = (_pulls(trial, plain) for trial in (plain, solved))
        if predictor.has_noise and not (before**2).sum() - (after**2).sum() > _LEAST_GAIN:
            return MethodResult(
                predictor.f,
                shortfall="the sample is too small to show a non-closure that could be corrected "
                f"(errors from {np.nanmin(plain.error):.2%} up), so plain inversion is kept",
            )
        figures |= _gains(plain, solved)
        miss = np.abs(solved.closure - 1)
        significant = chdtrc(len(after), (after**2).sum()) < _LEFT_BY_CHANCE
        if self.name == "exact" and significant and np.nanmax(miss) > _CLOSED_ENOUGH:
            worst = np.nanargmax(miss / plain.error)
            where = f"{miss[worst]:.2%} is left at truth {predictor.targets[worst]:.4g} GeV"
            return MethodResult(curve, figures, f"no smooth increasing curve closes; {where}")
        return MethodResult(curve, figures, _worsened(predictor, plain, solved))


def _gains(plain: PredictedClosure, solved: PredictedClosure) -> dict[str, float]:
    """The largest non-closure before and after, and the largest relative loss of resolution."""
    return {
        "non_closure_plain": float(np.nanmax(np.abs(plain.closure - 1))),
        "non_closure": float(np.nanmax(np.abs(solved.closure - 1))),
        "resolution_cost": float(np.nanmax(solved.resolution / plain.resolution) - 1),
    }


def _worsened(
    predictor: ClosurePredictor, plain: PredictedClosure, solved: PredictedClosure
) -> str:
    """Say where a method made the closure notably worse; empty if it did so nowhere."""
    before = np.abs(plain.closure - 1)
    after = np.abs(solved.closure - 1)
    harm = np.nan_to_num(after - before - np.maximum(3 * plain.error, _NOTABLE_HARM), nan=-1)
    if harm.max() <= 0:
        return ""
    worst = np.argmax(harm)
    return (
        f"closure is worse than with plain inversion at truth {predictor.targets[worst]:.4g} GeV: "
        f"{after[worst]:.1%} off, from {before[worst]:.1%}"
    )


def _named(parameters: Sequence[float]) -> dict[str, float]:
    return dict(zip(("a1", "a2", "a3"), parameters, strict=True))


def _pulls(trial: PredictedClosure, plain: PredictedClosure) -> Floats:
    return np.asarray(((trial.closure - 1) / plain.error)[np.isfinite(plain.closure)])
