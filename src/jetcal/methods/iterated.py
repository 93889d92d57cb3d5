"""Iterated numerical inversion (arXiv:1609.05195, eqs. 48 to 50)."""

from jetcal.calibration.curve import Curve
from jetcal.theory.closure_predictors import ClosurePredictor


def iterate(predictor: ClosurePredictor, iterations: int) -> Curve:
    """Calibrate the calibrated jets again, `iterations` times, and return the one curve for it all.

    Inverting g and then the centre h of the result is the same as inverting g(h(x)).
    """
    curve = predictor.f
    grid = predictor.grid
    for _ in range(iterations):
        centre = predictor.calibrated_response(curve)
        curve = Curve.through(grid, curve(centre(grid)), curve.extrapolation)
    return curve
