"""What a model file holds."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from jetcal.base.arrays import Floats
from jetcal.base.edges import Edges, TruthValues
from jetcal.base.options import Options
from jetcal.toy.responses import Response, refuse_falling
from jetcal.toy.shapes import Gaussian, Shape

USUAL_TRACKS = 12.0
_MOST_PILEUP = 1000


class Resolution(Options):
    """σ² = noise² + stochastic² x + constant² x²."""

    noise: float = Field(default=0.0, ge=0)
    stochastic: float = Field(default=0.0, ge=0)
    constant: float = Field(default=0.0, ge=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.noise or self.stochastic or self.constant):
            raise ValueError("one of noise, stochastic and constant must be above zero")
        return self

    def __call__(self, x: Floats) -> Floats:
        variance = self.noise**2 + self.stochastic**2 * np.abs(x) + (self.constant * x) ** 2
        return np.asarray(np.sqrt(variance))


class Spectrum(Options):
    """A truth spectrum x ** -power between `low` and `high`."""

    low: float = Field(default=10.0, gt=0)
    high: float = 300.0
    power: float = Field(default=0.0, ge=-20, le=20)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.low < self.high:
            raise ValueError(f"low ({self.low:g}) must be below high ({self.high:g})")
        return self

    def round_points(self) -> Floats:
        return np.unique([float(f"{x:.3g}") for x in np.geomspace(self.low, self.high, 30)])

    def cumulative(self, x: Floats) -> Floats:
        """The integral of the spectrum, up to a constant and a factor."""
        return np.asarray(np.log(x) if self.power == 1 else x ** (1 - self.power))

    def quantiles(self, low: float, high: float, probabilities: Floats) -> Floats:
        """Quantiles of the spectrum's shape between `low` and `high`."""
        start, stop = self.cumulative(np.array([low, high]))
        level = start + probabilities * (stop - start)
        return np.asarray(np.exp(level) if self.power == 1 else level ** (1 / (1 - self.power)))


class EtaProfile(Options):
    """Factors on f and on σ at these |eta|, joined by straight lines."""

    abseta: Edges
    response: list[PositiveFloat]
    resolution: list[PositiveFloat]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not len(self.abseta) == len(self.response) == len(self.resolution):
            raise ValueError("abseta, response and resolution must have the same length")
        return self


class FeatureEffects(Options):
    """How pileup and the track count change the jets of `jetcal simulate`.

    Attributes
    ----------
    pileup
        The mean number of collisions is uniform between these.
    offset, offset_noise
        A jet gains `offset` × rho × area, which fluctuates by `offset_noise` × √(rho × area).
    tracks
        The response is multiplied by 1 - `tracks` × tanh(n / 12 - 1), for n tracks.
    """

    pileup: tuple[float, float] = (5.0, 60.0)
    offset: float = Field(default=0.0, ge=0)
    offset_noise: float = Field(default=0.0, ge=0)
    tracks: float = Field(default=0.0, gt=-1, lt=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0 <= self.pileup[0] <= self.pileup[1] <= _MOST_PILEUP:
            raise ValueError(f"pileup needs two ascending values from 0 to {_MOST_PILEUP}")
        return self

    def location(
        self, plain: Floats, pileup_in_jet: Floats | float, tracks: Floats | float
    ) -> Floats:
        """From that of a jet with no pileup and `USUAL_TRACKS`."""
        factor = 1 - self.tracks * np.tanh(np.asarray(tracks) / USUAL_TRACKS - 1)
        return np.asarray(plain * factor + self.offset * pileup_in_jet)

    def spread(self, plain: Floats, pileup_in_jet: Floats | float) -> Floats:
        return np.asarray(np.hypot(plain, self.offset_noise * np.sqrt(pileup_in_jet)))


def _constant_width(value: Any) -> Any:
    return {"noise": value} if isinstance(value, int | float) else value


class ModelSpec(Options):
    description: str = ""
    response: Response
    resolution: Annotated[Resolution, BeforeValidator(_constant_width)]
    shape: Shape = Gaussian()
    spectrum: Spectrum = Spectrum()
    eta: EtaProfile | None = None
    features: FeatureEffects | None = None
    threshold: float | None = None
    points: TruthValues | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        x = np.geomspace(
            min(self.spectrum.low, self.truth_points[0]) / 50, self.spectrum.high * 3, 2000
        )
        refuse_falling(x[1:], np.diff(self.response(x, 0.0)) <= 0)
        return self

    @property
    def truth_points(self) -> Floats:
        """Where closure is shown by default."""
        return np.array(self.points) if self.points else self.spectrum.round_points()
