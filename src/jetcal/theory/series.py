"""The paper's approximations (arXiv:1609.05195), for any curve g that is inverted.

They expand around z0 = g⁻¹(f(x)), which for plain inversion is x itself.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.curve import Curve
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.estimators.mean import Mean


@dataclass(frozen=True)
class TaylorSeries:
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

    def closure(self, estimator: Estimator) -> Floats:
        """The closure to first order in the curvature.

        It is 1 - f'' σ² / (2 f'³ x) for the mean (eq. 16), and 1 + f'' σ² / (f'³ x) for the mode
        and the peak (eq. 24).
        """
        shift = self.derivative(2) * self.width**2 / self.derivative(1) ** 3
        return (self._z0 + estimator.first_order_shift * shift) / self.x

    def mean_closure_with_skew(self, third_moment: Floats) -> Floats:
        """The closure of the mean with the term in the third central moment too (eq. 65)."""
        slope = self.derivative(1)
        bend = self.derivative(2)
        inverse_third = (3 * bend**2 - slope * self.derivative(3)) / slope**5
        return self.closure(Mean()) + inverse_third * third_moment / (6 * self.x)

    def peak_closure_with_third_derivative(self) -> Floats:
        """1 + f'' σ² / ((f'³ - σ² f''') x) (eq. 76)."""
        stiffness = self.derivative(1) ** 3 - self.width**2 * self.derivative(3)
        return (self._z0 + self.derivative(2) * self.width**2 / stiffness) / self.x

    def resolution(self) -> Floats:
        """σ / (f' x) (eqs. 18 and 28)."""
        return self.width / (self.derivative(1) * self.x)

    def resolution_divide_by_r(self) -> Floats:
        """σ / (R x): a common stand-in for the calibrated resolution, wrong unless f ∝ x."""
        return self.width / np.where(self.centre > 0, self.centre, np.nan)

    def columns(self, estimator: Estimator) -> dict[str, Floats]:
        """The approximations as columns of the closure and prediction tables."""
        return {
            "closure_first_order": self.closure(estimator),
            "resolution_first_order": self.resolution(),
            "resolution_divide_by_r": self.resolution_divide_by_r(),
            "resolution_uncalibrated": self.width / self.x,
        }

    def iterated_ratio(self) -> Floats:
        """The peak's non-closure after a second inversion, over that before it.

        This is 12 f''² σ² / f'⁴ (eq. 51). It neglects f''', and can predict a gain where there is
        a loss.
        """
        return 12 * (self.derivative(2) * self.width) ** 2 / self.derivative(1) ** 4
