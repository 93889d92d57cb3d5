"""Shapes of the reco distribution, each an increasing function of a unit normal score t."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy.special import ndtr, ndtri

from jetcal.base.arrays import Floats
from jetcal.base.options import Options, normalise_kind

_ROOT_TWO_PI = np.sqrt(2 * np.pi)


class Gaussian(Options):
    """y = f + σ t."""

    kind: Literal["gaussian"] = "gaussian"

    def reco(self, location: Floats, spread: Floats, t: Floats) -> Floats:
        return location + spread * t

    def probability_below(self, location: Floats, spread: Floats, y: Floats) -> Floats:
        return np.asarray(ndtr((y - location) / spread))

    def log_density(self, location: Floats, spread: Floats, y: Floats) -> Floats:
        return np.asarray(-(((y - location) / spread) ** 2) / 2 - np.log(spread * _ROOT_TWO_PI))


class LogNormal(Options):
    """y = f exp(σ t / f), whose median is f."""

    kind: Literal["lognormal"] = "lognormal"

    def reco(self, location: Floats, spread: Floats, t: Floats) -> Floats:
        return np.asarray(location * np.exp(spread * t / location))

    def _score(self, location: Floats, spread: Floats, y: Floats) -> Floats:
        return np.asarray(np.log(np.maximum(y / location, 1e-300)) * location / spread)

    def probability_below(self, location: Floats, spread: Floats, y: Floats) -> Floats:
        return np.asarray(ndtr(self._score(location, spread, y)))

    def log_density(self, location: Floats, spread: Floats, y: Floats) -> Floats:
        stretch = np.maximum(y / location, 1e-300) * spread * _ROOT_TWO_PI
        return np.asarray(-(self._score(location, spread, y) ** 2) / 2 - np.log(stretch))


class _Tail:
    """One side of a Crystal Ball of height 1, as a function of the distance d from its peak."""

    def __init__(self, alpha: float, n: float) -> None:
        self.alpha = alpha
        self.n = n
        self.power_law_mass: float = n / (alpha * (n - 1)) * np.exp(-(alpha**2) / 2)
        self._excess = self.power_law_mass - _ROOT_TWO_PI * ndtr(-alpha)
        self.mass = _ROOT_TWO_PI / 2 + self._excess

    def _base(self, d: Floats) -> Floats:
        return np.asarray(1 + np.maximum(d - self.alpha, 0) * self.alpha / self.n)

    def log_height(self, d: Floats) -> Floats:
        return np.asarray(-(np.minimum(d, self.alpha) ** 2) / 2 - self.n * np.log(self._base(d)))

    def mass_beyond(self, d: Floats) -> Floats:
        power_law = self.power_law_mass * self._base(d) ** (1 - self.n)
        gaussian: Floats = _ROOT_TWO_PI * ndtr(-d) + self._excess
        return np.where(d > self.alpha, power_law, gaussian)

    def distance(self, mass: Floats) -> Floats:
        base = (mass / self.power_law_mass) ** (1 / (1 - self.n))
        gaussian: Floats = -ndtri((mass - self._excess) / _ROOT_TWO_PI)
        return np.where(base > 1, self.alpha + (base - 1) * self.n / self.alpha, gaussian)


class CrystalBall(Options):
    """A Gaussian that peaks at f and turns into a power law `alpha` σ out on either side."""

    kind: Literal["crystalball"] = "crystalball"
    alpha_low: float = Field(default=1.2, gt=0)
    alpha_high: float = Field(default=2.0, gt=0)
    # The variance is infinite at 3 and below.
    n_low: float = Field(default=6.0, gt=3)
    n_high: float = Field(default=8.0, gt=3)

    def _sides(self) -> tuple[_Tail, _Tail, float]:
        low = _Tail(self.alpha_low, self.n_low)
        high = _Tail(self.alpha_high, self.n_high)
        return low, high, low.mass + high.mass

    def reco(self, location: Floats, spread: Floats, t: Floats) -> Floats:
        low, high, total = self._sides()
        below = ndtr(t) * total
        above = ndtr(-t) * total
        return location + spread * np.where(
            below < low.mass, -low.distance(below), high.distance(above)
        )

    def probability_below(self, location: Floats, spread: Floats, y: Floats) -> Floats:
        low, high, total = self._sides()
        d = (y - location) / spread
        return np.asarray(np.where(d < 0, low.mass_beyond(-d), total - high.mass_beyond(d)) / total)

    def log_density(self, location: Floats, spread: Floats, y: Floats) -> Floats:
        low, high, total = self._sides()
        d = (y - location) / spread
        height = np.where(d < 0, low.log_height(-d), high.log_height(d))
        return np.asarray(height - np.log(total * spread))


Shape = Annotated[
    Gaussian | LogNormal | CrystalBall,
    Field(discriminator="kind"),
    normalise_kind("gaussian", "lognormal", "crystalball"),
]
