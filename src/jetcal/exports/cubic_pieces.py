"""A calibration as cubic pieces in the reco value, which is what both export formats hold."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.calibration.curve import Curve
from jetcal.calibration.lookup import InverseCubics

# A factor on the reco value can follow a linear continuation only between these.
LOWEST_RECO = 1e-3
HIGHEST_RECO = 1e12

FORMULA = "([0]+((x-[1])*([2]+((x-[1])*([3]+((x-[1])*[4]))))))/x"
"""The factor on x for one piece, whose parameters are z, y and the three higher terms."""

_CHECKS = np.linspace(0.05, 0.95, 10)
_MOST_PIECES = 3000


def to_single(values: Floats) -> Floats:
    return values.astype(np.float32).astype(np.float64)


def comparison_scale(reco: Floats, calibrated: Floats) -> Floats:
    """What errors are fractions of: z, except where a linear continuation takes it through 0."""
    return np.asarray(np.maximum(np.abs(calibrated), 0.05 * np.abs(reco)))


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


def pieces_of_function(
    function: Callable[[Floats], Floats],
    ends: Floats,
    tolerance: float,
    straight_beyond: Floats | None = None,
) -> Pieces:
    """Halve the pieces between `ends` until each follows `function` to `tolerance`.

    Beyond the two values of `straight_beyond`, the function is known to be a straight line.
    """
    knots = np.unique(to_single(ends))
    while 1 < len(knots) <= _MOST_PIECES:
        cubics = InverseCubics.fitted(function, knots[:-1], np.diff(knots))
        terms = cubics.terms
        middles = (knots[1:] + knots[:-1]) / 2
        if straight_beyond is not None:  # The higher terms would be rounding noise.
            straight = (middles < straight_beyond[0]) | (middles > straight_beyond[1])
            terms[straight, 1:] = np.diff(function(knots))[straight, None] * [1, 0, 0]
        reco, exact, error = cubics.check(_CHECKS)
        coarse = (
            error > tolerance * np.maximum(comparison_scale(reco, exact), LOWEST_RECO / 20)
        ).any(axis=1)
        if not coarse.any():
            return Pieces(knots, terms / cubics.widths ** np.arange(4))
        splits = np.where(knots[:-1] > 0, np.sqrt(np.abs(knots[:-1] * knots[1:])), middles)
        finer = np.union1d(knots, to_single(splits[coarse]))
        if len(finer) == len(knots):
            break
        knots = finer
    raise JetcalError(
        f"the calibration for reco values from {ends[0]:.4g} to {ends[-1]:.4g} cannot be written "
        f"as cubic pieces to within {tolerance:g}"
    )


def cubic_pieces(curve: Curve, tolerance: float, through_zero: bool = False) -> Pieces:
    """The inverse of a curve. With `through_zero`, the first piece also serves all below it."""
    ends = curve.y_range if through_zero else np.maximum(curve.y_range, LOWEST_RECO)
    if curve.extrapolation == "linear":
        lowest = ends[0] - abs(ends[0]) - 1 if through_zero else LOWEST_RECO
        ends = np.concatenate([[lowest], ends, [HIGHEST_RECO]])
    return pieces_of_function(curve.inverse, ends, tolerance, curve.y_range)
