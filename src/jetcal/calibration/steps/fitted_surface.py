"""A fitted surface with its errors, as the smooth step and the offset step hold and store it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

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
# Beyond a feature's range the response is taken to change, over half of that range, by as much as
# it does within it, and by this much besides. The error stops growing at the second number of
# half ranges.
_UNSEEN_CHANGE = 0.05
_FURTHEST = 4.0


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
    band_grows: bool = False  # Format 2 had no such key, and keeps its band.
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
    band_grows
        Whether the error grows beyond the knots.
    """

    surface: Surface
    errors: Floats
    closure_edges: dict[str, list[float]]
    effect: float
    freedom: float
    log_odds: float
    band_grows: bool = True

    @property
    def is_significant(self) -> bool:
        return self.log_odds > _SIGNIFICANT_LOG_ODDS

    @cached_property
    def _band(self) -> Surface:
        return Surface(self.surface.grid, self.errors)

    def response_error(self, x: Floats, variables: Variables, region: Indices) -> Floats:
        error = self._band.inside(x, variables, region)
        if self.band_grows:
            for number in range(len(self.surface.grid.names)):
                error = np.hypot(error, self._error_beyond(number, x, variables, region))
        return error

    def _error_beyond(
        self, number: int, x: Floats, variables: Variables, region: Indices
    ) -> Floats:
        """The error of holding the feature of this axis at the end of its range."""
        grid = self.surface.grid
        axis = grid.axes[number]
        low, high = axis.breaks[[0, -1]]
        values = variables[axis.name]
        distance = np.nan_to_num(np.abs(values - np.clip(values, low, high)) / ((high - low) / 2))
        if axis.periodic or not distance.any():
            return np.zeros(len(x))
        along_axis = np.moveaxis(self.surface.coefficients, number + 1, 1)[:, :-1]
        change = np.median(np.ptp(along_axis, axis=1), axis=1) / grid.positions
        at_x = np.zeros(len(x))
        for own in np.unique(region):
            at_x[region == own] = np.interp(x[region == own], grid.positions, change[own])
        return np.asarray(np.hypot(at_x, _UNSEEN_CHANGE) * np.minimum(distance, _FURTHEST))

    def as_stored(self) -> dict[str, Any]:
        """A surface of format 2 gives just what it was read from, and so keeps its fingerprint."""
        return self._stored().model_dump(exclude_defaults=True)

    def _stored(self) -> StoredSurface:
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
            band_grows=self.band_grows,
            coefficients=self.surface.coefficients.ravel().tolist(),
            errors=self.errors.ravel().tolist(),
        )

    @classmethod
    def from_stored(cls, stored: StoredSurface, regions: int) -> "FittedSurface":
        axes = (
            FeatureAxis(axis.name, np.array(axis.breaks), axis.periodic) for axis in stored.axes
        )
        grid = SurfaceGrid(stored.start, stored.octaves, *axes)
        shape = (regions, *grid.shape)
        names = " and ".join(grid.names)
        if not len(stored.coefficients) == len(stored.errors) == math.prod(shape):
            raise JetcalError(f"the surface in {names} needs {math.prod(shape)} coefficients")
        surface = Surface(grid, np.reshape(stored.coefficients, shape), stored.extrapolation)
        if not surface.is_invertible:
            raise JetcalError(f"the surface in {names} is not increasing")
        return cls(
            surface,
            np.reshape(stored.errors, shape),
            closure_edges=stored.closure_edges,
            effect=stored.effect,
            freedom=stored.freedom,
            log_odds=stored.log_odds,
            band_grows=stored.band_grows,
        )
