"""The step that takes out the dependence on one feature, or on a pair of features."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from jetcal.base.arrays import Floats, Variables
from jetcal.base.choices import Outside
from jetcal.base.edges import EdgesByVariable
from jetcal.base.options import Options
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.steps.fitted_surface import FittedSurface, StoredSurface
from jetcal.calibration.steps.step import Step
from jetcal.kernels.locate import Indices
from jetcal.response.regions import Regions


class _Stored(Options):
    by: EdgesByVariable
    outside: Outside
    surface: StoredSurface


@dataclass(frozen=True, eq=False)
class SmoothStep(Step):
    """Maps a jet's value to the one that an average jet of the same truth value has.

    Each of `regions` has a surface of its own. Jets beyond their edges are treated as in the
    binned step.
    """

    kind = "smooth"

    fit: FittedSurface
    regions: Regions = field(default_factory=Regions)
    outside: str = "raw"

    @property
    def features(self) -> tuple[str, ...]:
        return self.fit.surface.grid.names

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.features, *self.regions.names)

    @property
    def label(self) -> str:
        return " × ".join(self.features)

    @property
    def closure_edges(self) -> Mapping[str, Sequence[float]]:
        return self.fit.closure_edges

    @property
    def axes(self) -> Sequence[FeatureAxis]:
        return [axis for axis in self.fit.surface.grid.axes if axis.name]

    @cached_property
    def served_regions(self) -> Regions:
        return self.regions.opened() if self.outside == "nearest" else self.regions

    def _by_region(
        self,
        function: Callable[[Indices], Floats],
        outside: Floats | float,
        jets: int,
        variables: Variables,
    ) -> Floats:
        """`function` of the jets' regions, with `outside` beyond the edges and NaN for a NaN."""
        region = self.served_regions.locate(variables, jets)
        count = self.regions.count
        if not self.regions.names:
            return function(region)
        values = function(np.minimum(region, count - 1))
        np.copyto(values, outside, where=region == count)
        values[region > count] = np.nan
        return values

    def calibrate(self, y: Floats, variables: Variables, out: Floats) -> Floats:
        inverse = partial(self.fit.surface.inverse, y, variables, out=out)
        return self._by_region(inverse, y, len(y), variables)

    def response(self, x: Floats, variables: Variables) -> Floats:
        surface = self.fit.surface
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._by_region(lambda k: surface(x, variables, k)[0] / x, 1, len(x), variables)

    def response_error(self, x: Floats, variables: Variables) -> Floats:
        error = partial(self.fit.response_error, x, variables)
        return self._by_region(error, np.nan, len(x), variables)

    def slope(self, x: Floats, variables: Variables) -> Floats:
        return self._by_region(lambda k: self.fit.surface(x, variables, k)[1], 1, len(x), variables)

    def output_error(self, x: Floats, variables: Variables) -> Floats:
        size = np.maximum(np.abs(x), self.fit.surface.grid.start)
        return np.asarray(self.response_error(x, variables) * size / self.slope(x, variables))

    def with_outside(self, outside: str) -> Self:
        return replace(self, outside=outside)

    def as_stored(self) -> dict[str, Any]:
        return {
            "by": self.regions.as_dict(),
            "outside": self.outside,
            "surface": self.fit.as_stored(),
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any], version: int) -> Self:
        checked = _Stored.parse(stored)
        regions = Regions.from_edges(checked.by)
        return cls(
            FittedSurface.from_stored(checked.surface, regions.count), regions, checked.outside
        )
