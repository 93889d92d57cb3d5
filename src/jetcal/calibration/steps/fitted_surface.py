"""A fitted surface with its errors, as the smooth step and the offset step hold and store it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from jetcal.base.arrays import Floats, Variables
from jetcal.base.choices import Extrapolation
from jetcal.base.edges import Edges
from jetcal.base.errors import JetcalError
from jetcal.base.options import Options
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.surface import Surface, SurfaceGrid
from jetcal.kernels.locate import Indices

# A dependence on a feature is reported from these odds on, which noise reaches less than once in
# a hundred fits.
_SIGNIFICANT_LOG_ODDS = 4.0


class _StoredAxis(Options):
    name: str = Field(min_length=1)
    breaks: Annotated[list[float], Field(min_length=2)]
    periodic: bool

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (np.diff(self.breaks) > 0).all() or (self.periodic and len(self.breaks) < 5):
            raise ValueError("the breaks must rise, and a periodic axis needs five")
        return self


class StoredSurface(Options):
    start: float = Field(gt=0)
    octaves: int = Field(ge=1, le=62)
    axes: list[_StoredAxis] = Field(min_length=1, max_length=2)
    extrapolation: Extrapolation
    closure_edges: dict[str, Edges]
    effect: float
    freedom: float
    log_odds: float
    coefficients: list[float]
    errors: list[Annotated[float, Field(ge=0)]]


@dataclass(frozen=True, eq=False)
class FittedSurface:
    """`errors` are those on f / x, at the place of each coefficient of `surface`.

    Attributes
    ----------
    effect
        The rms of f / x - 1 over the jets of the fit.
    freedom, log_odds
        The effective number of parameters, and the logarithm of the marginal likelihood over that
        of no dependence.
    """

    surface: Surface
    errors: Floats
    closure_edges: dict[str, list[float]]
    effect: float
    freedom: float
    log_odds: float

    @property
    def is_significant(self) -> bool:
        return self.log_odds > _SIGNIFICANT_LOG_ODDS

    @cached_property
    def _band(self) -> Surface:
        return Surface(self.surface.grid, self.errors)

    def response_error(self, x: Floats, variables: Variables, region: Indices) -> Floats:
        return self._band.inside(x, variables, region)

    def as_stored(self) -> StoredSurface:
        grid = self.surface.grid
        axes = [
            _StoredAxis(name=axis.name, breaks=axis.breaks.tolist(), periodic=axis.periodic)
            for axis in grid.axes
            if axis.name
        ]
        return StoredSurface(
            start=grid.start,
            octaves=grid.octaves,
            axes=axes,
            extrapolation=self.surface.extrapolation,
            closure_edges=self.closure_edges,
            effect=self.effect,
            freedom=self.freedom,
            log_odds=self.log_odds,
            coefficients=self.surface.coefficients.ravel().tolist(),
            errors=self.errors.ravel().tolist(),
        )

    @classmethod
    def from_stored(cls, stored: StoredSurface, regions: int) -> "FittedSurface":
        axes = (
            FeatureAxis(axis.name, np.array(axis.breaks), axis.periodic) for axis in stored.axes
        )
        grid = SurfaceGrid(stored.start, stored.octaves, *axes)
        shape, names = (regions, *grid.shape), " and ".join(grid.names)
        if not len(stored.coefficients) == len(stored.errors) == math.prod(shape):
            raise JetcalError(f"the surface in {names} needs {math.prod(shape)} coefficients")
        surface = Surface(grid, np.reshape(stored.coefficients, shape), stored.extrapolation)
        if not surface.is_invertible:
            raise JetcalError(f"the surface in {names} is not increasing")
        figures = (stored.effect, stored.freedom, stored.log_odds)
        return cls(surface, np.reshape(stored.errors, shape), stored.closure_edges, *figures)
