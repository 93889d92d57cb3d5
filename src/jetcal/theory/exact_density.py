"""A known distribution of y followed through a calibration, with no sampling."""

from typing import Protocol

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.curve import Curve
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.estimators.quantile_grid import QUANTILE_SCORES


class Smearing(Protocol):
    """The distribution of the raw value y at each truth value x."""

    def reco(self, x: Floats, t: Floats) -> Floats:
        """The quantile of y with normal score t."""

    def log_density(self, x: Floats, y: Floats) -> Floats: ...


def exact_centre(
    smearing: Smearing, estimator: Estimator, x: Floats, curve: Curve | None = None
) -> tuple[Floats, Floats]:
    """The centre and the width of z = curve⁻¹(y) at each x, or of y itself with no curve."""
    y = smearing.reco(x[:, None], QUANTILE_SCORES)
    z = y if curve is None else curve.inverse(y)

    def log_density() -> Floats:
        stretch = 0 if curve is None else np.log(curve(z, 1))
        return np.asarray(smearing.log_density(x[:, None], y) + stretch)

    return estimator.exact(z, log_density)


def calibrated_density(smearing: Smearing, curve: Curve, x: Floats, z: Floats) -> Floats:
    """ρ(z | x) = g'(z) ρ(g(z) | x) (arXiv:1609.05195, eqs. 8 and 89)."""
    return np.asarray(curve(z, 1) * np.exp(smearing.log_density(x, curve(z))))
