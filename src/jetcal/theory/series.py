"""The paper's approximations (arXiv:1609.05195), for any curve g that is inverted.

They expand around z0 = g⁻¹(f(x)), which for plain inversion is x itself.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.curve import Curve

# The centre moves by this many times g'' σ² / g'³.
_SHIFT = {"mean": -0.5, "median": 0.0, "mode": 1.0, "peak": 1.0}


@dataclass(frozen=True)
class Series:
    """For jets of truth `x` whose reco values have this `centre` and `width`."""

    curve: Curve
    x: Floats
    centre: Floats
    width: Floats

    @cached_property
    def _z0(self) -> Floats:
        return self.curve.inverse(self.centre)

    def derivative(self, order: int) -> Floats:
        return self.curve(self._z0, order)

    def closure(self, estimator: str) -> Floats:
        """1 - f'' σ² / (2 f'³ x) for the mean, 1 + f'' σ² / (f'³ x) for the mode and the peak."""
        shift = self.derivative(2) * self.width**2 / self.derivative(1) ** 3
        return (self._z0 + _SHIFT[estimator] * shift) / self.x

    def mean_closure_with_skew(self, third_moment: Floats) -> Floats:
        """The moment series through its term in the third central moment, σ³ times the skew."""
        slope, bend = self.derivative(1), self.derivative(2)
        inverse_third = (3 * bend**2 - slope * self.derivative(3)) / slope**5
        return self.closure("mean") + inverse_third * third_moment / (6 * self.x)

    def peak_closure_with_third_derivative(self) -> Floats:
        """1 + f'' σ² / ((f'³ - σ² f''') x)."""
        stiffness = self.derivative(1) ** 3 - self.width**2 * self.derivative(3)
        return (self._z0 + self.derivative(2) * self.width**2 / stiffness) / self.x

    def resolution(self) -> Floats:
        """σ / (f' x)."""
        return self.width / (self.derivative(1) * self.x)

    def resolution_divide_by_r(self) -> Floats:
        """σ / (R x): a common stand-in for the calibrated resolution, wrong unless f ∝ x."""
        return self.width / np.where(self.centre > 0, self.centre, np.nan)

    def columns(self, estimator: str) -> dict[str, Floats]:
        """The approximations that stand beside every closure and resolution."""
        return {
            "closure_first_order": self.closure(estimator),
            "resolution_first_order": self.resolution(),
            "resolution_divide_by_r": self.resolution_divide_by_r(),
            "resolution_uncalibrated": self.width / self.x,
        }

    def iterated_ratio(self) -> Floats:
        """12 f''² σ² / f'⁴: the peak's non-closure after a second inversion over that before.

        It drops f''', and can promise a gain where there is a loss.
        """
        return 12 * (self.derivative(2) * self.width) ** 2 / self.derivative(1) ** 4
