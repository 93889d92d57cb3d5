"""The step that takes off pileup."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from jetcal.base.arrays import Floats, Variables
from jetcal.base.errors import JetcalError
from jetcal.base.options import Options
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.steps.fitted_surface import FittedSurface, StoredSurface
from jetcal.calibration.steps.step import Step
from jetcal.calibration.surface import Surface

PILEUP_IN_JET = "rho × area"
"""The name of the first axis of its surface. The second is eta, if that is known."""


def with_pileup_in_jet(variables: Variables) -> dict[str, Floats]:
    with np.errstate(invalid="ignore"):
        product = np.multiply(variables["rho"], variables["area"], dtype=np.float64)
    return {**variables, PILEUP_IN_JET: product}


class _WithPileup(NamedTuple):
    """The step's input for some output, how fast it rises with that, and its error."""

    value: Floats
    slope: Floats
    error: Floats


@dataclass(frozen=True, eq=False)
class OffsetStep(Step):
    """Maps a jet's value to the one that a jet of the same truth value and eta has with no pileup.

    The surface is inverted at the jet's own rho × area, and then evaluated at zero.
    """

    kind = "offset"

    fit: FittedSurface

    @property
    def variables(self) -> tuple[str, ...]:
        return ("rho", "area", *self.fit.surface.grid.names[1:])

    @property
    def closure_edges(self) -> Mapping[str, Sequence[float]]:
        return self.fit.closure_edges

    @property
    def axes(self) -> Sequence[FeatureAxis]:
        return [axis for axis in self.fit.surface.grid.axes if axis.name]

    @cached_property
    def _without_pileup(self) -> Surface:
        return self.fit.surface.at_first(0.0)

    def calibrate(self, y: Floats, variables: Variables, out: Floats) -> Floats:
        surface = self.fit.surface
        places = surface.grid.places(with_pileup_in_jet(variables), np.zeros(len(y), np.int32))
        typical = surface.inverse_at(y, places, out)
        # Without pileup, eta is the first feature.
        eta = places.b if surface.grid.second.intervals else np.zeros(len(y))
        out[:] = self._without_pileup.at(typical, places._replace(a=eta))[0]
        return out

    def _with_pileup(self, x: Floats, variables: Variables) -> _WithPileup:
        variables = with_pileup_in_jet(variables)
        region = np.zeros(len(x), np.int32)
        typical = self._without_pileup.inverse(x, variables, region, np.empty(len(x)))
        y, slope = self.fit.surface(typical, variables, region)
        size = np.maximum(np.abs(typical), self.fit.surface.grid.start)
        error = self.fit.response_error(typical, variables, region) * size
        _, slope_without = self._without_pileup(typical, variables, region)
        return _WithPileup(y, slope / slope_without, error)

    def response(self, x: Floats, variables: Variables) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._with_pileup(x, variables).value / x

    def response_error(self, x: Floats, variables: Variables) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(self._with_pileup(x, variables).error / np.abs(x))

    def slope(self, x: Floats, variables: Variables) -> Floats:
        return self._with_pileup(x, variables).slope

    def output_error(self, x: Floats, variables: Variables) -> Floats:
        _, slope, error = self._with_pileup(x, variables)
        return error / slope

    def as_stored(self) -> dict[str, Any]:
        return {"surface": self.fit.as_stored()}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any], version: int) -> Self:
        fit = FittedSurface.from_stored(_Stored.parse(stored).surface, regions=1)
        if fit.surface.grid.first.name != PILEUP_IN_JET:
            raise JetcalError(f"the first axis of an offset must be {PILEUP_IN_JET}")
        return cls(fit)


class _Stored(Options):
    surface: StoredSurface
