"""Iterated numerical inversion: the calibrated jets are calibrated again."""

from jetcal.calibration.curve import Curve
from jetcal.theory.evidence import Evidence


def iterate(evidence: Evidence, iterations: int) -> Curve:
    """Inverting g and then the centre h of the result is inverting g(h(x))."""
    curve, grid = evidence.f, evidence.grid
    for _ in range(iterations):
        centre = evidence.calibrated_response(curve)
        curve = Curve.through(grid, curve(centre(grid)), curve.extrapolation)
    return curve
