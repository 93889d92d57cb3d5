"""The correction of reco eta, which is pulled away from gaps in the detector.

The bias b of reco eta is fitted as a function of the truth value and of the *true* eta, so it does
not depend on how the jets are spread in eta. Then η + b(x, η) = reco eta is solved for η.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.base.options import Options
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.steps.mass import TINY
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.response.pairs import TRUTH_ETA

GAIN = 4.0
"""A shift δ in eta is fitted as the response 1 + `GAIN` × δ, about as wide as that of pT."""

# Half steps converge wherever reco eta rises with the true one, by a slope of up to 4.
_HALF_STEPS = 24


def shift_as_response(reco_eta: Floats, truth_eta: Floats) -> Floats:
    return 1 + GAIN * (reco_eta - truth_eta)


class _Stored(Options):
    surface: dict[str, Any]
    curve: dict[str, Any]


@dataclass(frozen=True, eq=False)
class EtaCorrection:
    """`surface` and `curve` together have the centre of `shift_as_response` as their response."""

    surface: SmoothStep
    curve: BinnedStep

    @property
    def steps(self) -> tuple[SmoothStep, BinnedStep]:
        return self.surface, self.curve

    def __call__(self, calibrated: Floats, reco_eta: Floats) -> Floats:
        """The corrected eta. Beyond the fitted ranges, the bias is that at their ends."""
        x = np.maximum(calibrated, TINY)
        centre = self.curve.input_for(x, {})
        eta = np.array(reco_eta, np.float64)
        for _ in range(_HALF_STEPS):
            bias = (self.surface.input_for(centre, {TRUTH_ETA: eta}) / x - 1) / GAIN
            eta = (eta + reco_eta - bias) / 2
        return eta

    def as_stored(self) -> dict[str, Any]:
        return {"surface": self.surface.as_stored(), "curve": self.curve.as_stored()}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any], version: int) -> Self:
        checked = _Stored.parse(stored)
        surface = SmoothStep.from_stored(checked.surface, version)
        curve = BinnedStep.from_stored(checked.curve, version)
        if (*surface.variables, *curve.variables) != (TRUTH_ETA,):
            raise JetcalError("the correction of eta must depend on the true eta alone")
        return cls(surface, curve)
