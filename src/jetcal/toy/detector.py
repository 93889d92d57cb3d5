"""A model at one eta: the distribution of the reco value y for each truth value x."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.toy.shapes import LogNormal
from jetcal.toy.spec import USUAL_TRACKS, ModelSpec

# A quintic through points 2% apart follows any bundled f to 1e-7.
_GRID_STEP = 0.02
# Closure is followed out to 8σ, and the calibration can stretch that by half.
_DOMAIN_SIGMAS = 12
# Where f has no values at zero, it is followed down to this share of the lowest point.
LOWEST_SHARE = 0.02
# Limits on σ / f for a log-normal: past the first it is refused, and past the second its
# mean no longer rises with x.
_WIDEST_LOG_NORMAL = 2.0
_TAME_LOG_NORMAL = 0.9


class Detector(ABC):
    """It is given by a formula or by a calibration."""

    @abstractmethod
    def location(self, x: Floats) -> Floats:
        """A centre of y."""

    @abstractmethod
    def spread(self, x: Floats) -> Floats:
        """A width of y."""

    @abstractmethod
    def fluctuations(self, x: float, t: Floats) -> Floats:
        """(y - location) / spread at the normal scores t, for jets near x."""

    @abstractmethod
    def reco(self, x: Floats, t: Floats) -> Floats:
        """The quantile of y with normal score t."""

    @abstractmethod
    def probability_below(self, x: Floats, y: Floats) -> Floats: ...

    @abstractmethod
    def log_density(self, x: Floats, y: Floats) -> Floats: ...

    @abstractmethod
    def limits(self, first: float) -> tuple[float, float]:
        """The range of x that can be followed, if closure is wanted from `first` up."""

    @property
    @abstractmethod
    def truth_points(self) -> Floats:
        """Where closure is shown by default."""

    @property
    def shape(self) -> str:
        """The kind of its distribution, for the sampler."""
        return "fitted"

    def check(self, x: Floats) -> None:  # noqa: B027 (most have one everywhere)
        """Refuse truth values at which the model has no distribution."""

    def calibrated_width(self, x: float) -> float:
        """The resolution of calibrated jets in GeV, roughly σ / f', at a positive x."""
        low, high = self.location(np.array([0.99 * x, 1.01 * x]))
        return float(self.spread(np.array(x)) * 0.02 * x / (high - low))

    def domain(self, points: Floats) -> tuple[float, float]:
        """The range of x over which f matters for the closure at `points`, within its own range."""
        first = float(points.min())
        last = float(points.max())
        lowest, highest = self.limits(first)
        low = max(lowest, first - _DOMAIN_SIGMAS * self.calibrated_width(first))
        high = min(highest, last + _DOMAIN_SIGMAS * self.calibrated_width(last))
        return min(low, first * 0.99), max(high, last * 1.01)

    def grid(self, points: Floats) -> Floats:
        """Values of x over the domain, close enough for a spline to stand in for f."""
        self.check(points)
        low, high = self.domain(points)
        first = float(points.min())
        unit = (
            max(low, first * LOWEST_SHARE) / 10
            if low > 0
            else 2 * min(self.calibrated_width(first), first)
        )
        start, stop = np.arcsinh(np.array([low, high]) / unit)
        count = max(math.ceil((stop - start) / _GRID_STEP), 20)
        return np.asarray(unit * np.sinh(np.linspace(start, stop, count)))


@dataclass(frozen=True)
class FormulaDetector(Detector):
    """`pileup_in_jet` is rho × area. It and `tracks` matter only if the model has features."""

    spec: ModelSpec
    eta: Floats | float = 0.0
    pileup_in_jet: Floats | float = 0.0
    tracks: Floats | float = USUAL_TRACKS

    def _factor(self, name: str) -> Floats | float:
        profile = self.spec.eta
        if profile is None:
            return 1.0
        return np.asarray(np.interp(np.abs(self.eta), profile.abseta, getattr(profile, name)))

    def location(self, x: Floats) -> Floats:
        plain = self.spec.response(x, self.eta) * self._factor("response")
        effects = self.spec.features
        return effects.location(plain, self.pileup_in_jet, self.tracks) if effects else plain

    def spread(self, x: Floats) -> Floats:
        plain = self.spec.resolution(x) * self._factor("resolution")
        effects = self.spec.features
        return effects.spread(plain, self.pileup_in_jet) if effects else plain

    def fluctuations(self, x: float, t: Floats) -> Floats:
        return self.spec.shape.reco(np.ones(1), np.ones(1), t) - 1

    @property
    def shape(self) -> str:
        return self.spec.shape.kind

    @property
    def truth_points(self) -> Floats:
        return self.spec.truth_points

    def reco(self, x: Floats, t: Floats) -> Floats:
        return self.spec.shape.reco(self.location(x), self.spread(x), t)

    def probability_below(self, x: Floats, y: Floats) -> Floats:
        return self.spec.shape.probability_below(self.location(x), self.spread(x), y)

    def log_density(self, x: Floats, y: Floats) -> Floats:
        return self.spec.shape.log_density(self.location(x), self.spread(x), y)

    def check(self, x: Floats) -> None:
        if isinstance(self.spec.shape, LogNormal):
            unusable = self.spread(x) > _WIDEST_LOG_NORMAL * self.location(x)
            if unusable.any():
                raise JetcalError(
                    f"shape: a log-normal needs f above σ / 2, which fails up to x = "
                    f"{x[unusable].max():.4g}; start at a higher x or lower the resolution"
                )

    def limits(self, first: float) -> tuple[float, float]:
        lowest, highest = self.spec.response.x_range
        log_normal = isinstance(self.spec.shape, LogNormal)
        if (
            lowest >= 0
            or log_normal
            or self.spec.resolution.stochastic
            or not self.spec.resolution.noise
        ):
            lowest = max(lowest, first * LOWEST_SHARE)
        if log_normal:
            x = np.geomspace(lowest, first, 200)
            lowest = x[self.spread(x) > _TAME_LOG_NORMAL * self.location(x)].max(initial=lowest)
        return lowest, highest
