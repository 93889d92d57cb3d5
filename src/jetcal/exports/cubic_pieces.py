"""A calibration as cubic pieces in the reco value, which is what both export formats hold."""

from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.calibration.curve import Curve
from jetcal.calibration.inverse_cubics import InverseCubics

# A factor on the reco value can follow a linear continuation only between these.
LOWEST_RECO, HIGHEST_RECO = 1e-3, 1e12

FORMULA = "([0]+((x-[1])*([2]+((x-[1])*([3]+((x-[1])*[4]))))))/x"
"""The factor on x for one piece, whose parameters are z, y and the three higher terms."""

_CHECKS = np.linspace(0.05, 0.95, 10)
_MOST_PIECES = 3000


def to_single(values: Floats) -> Floats:
    return values.astype(np.float32).astype(np.float64)


def comparison_scale(reco: Floats, calibrated: Floats) -> Floats:
    """What errors are fractions of: z, except where a linear continuation takes it through 0."""
    return np.asarray(np.maximum(np.abs(calibrated), 0.05 * reco))


@dataclass(frozen=True)
class Pieces:
    """Between knots k and k + 1, z is the cubic `terms[k]` in y - knots[k].

    Beyond the outer knots the factor z / y keeps its value there. Knots are exact in float32.
    """

    knots: Floats
    terms: Floats

    def probes(self) -> Floats:
        """Reco values to check an export at: in each piece, beside each knot and beyond."""
        inside = self.knots[:-1, None] + np.diff(self.knots)[:, None] * np.array([0.1, 0.5, 0.87])
        beside = np.outer(self.knots, [1 - 1e-6, 1 + 1e-6, 0.3, 3])
        return np.asarray(np.clip(np.append(inside, beside), LOWEST_RECO, HIGHEST_RECO / 2))


def cubic_pieces(curve: Curve, tolerance: float) -> Pieces:
    """Halve pieces until each follows the inverse of `curve` to `tolerance`."""
    ends = np.maximum(curve.y_range, LOWEST_RECO)
    if curve.extrapolation == "linear":
        ends = np.concatenate([[LOWEST_RECO], ends, [HIGHEST_RECO]])
    knots = np.unique(to_single(ends))
    while 1 < len(knots) <= _MOST_PIECES:
        inverse = InverseCubics.fitted(curve, knots[:-1], np.diff(knots))
        terms, widths, middles = inverse.terms, inverse.widths, (knots[1:] + knots[:-1]) / 2
        # Beyond the fitted range the inverse is a straight line, whose higher terms are noise.
        straight = (middles < curve.y_range[0]) | (middles > curve.y_range[1])
        terms[straight, 1:] = np.diff(curve.inverse(knots))[straight, None] * [1, 0, 0]
        reco, exact, error = inverse.check(_CHECKS)
        coarse = (error > tolerance * comparison_scale(reco, exact)).any(axis=1)
        if not coarse.any():
            return Pieces(knots, terms / widths ** np.arange(4))
        finer = np.union1d(knots, to_single(np.sqrt(knots[:-1] * knots[1:])[coarse]))
        if len(finer) == len(knots):
            break
        knots = finer
    raise JetcalError(
        f"the calibration for reco values from {curve.y_range[0]:.4g} to {curve.y_range[1]:.4g} "
        f"cannot be written as cubic pieces to within {tolerance:g}"
    )
