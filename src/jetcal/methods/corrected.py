"""Corrected numerical inversion: g = f + a1 / (1 + exp((x - a2) / a3)).

This is eq. 95 of arXiv:1609.05195.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit

from jetcal.base.arrays import Floats
from jetcal.calibration.curve import Curve, NotIncreasingError
from jetcal.theory.closure_predictors import ClosurePredictor, PredictedClosure

_REJECTED = 1e9
# a1 stays within this many widths, and a3 above this share of the lowest x: a larger or a sharper
# step would make the curve fall.
_LARGEST_STEP = 3
_SHARPEST_STEP = 0.2


def corrected_curve(predictor: ClosurePredictor, parameters: Sequence[float]) -> Curve:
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
