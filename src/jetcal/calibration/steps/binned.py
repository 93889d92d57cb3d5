"""The step that has one curve for each region. Every calibration ends with one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from jetcal.base.arrays import Floats, Variables, flat_floats
from jetcal.base.errors import JetcalError
from jetcal.base.file_header import digest
from jetcal.calibration.lookup import InverseLookup, inverse_lookup, proportional_lookup
from jetcal.calibration.region import RegionCalibration
from jetcal.calibration.steps.binned_storage import StoredBinnedStep, StoredRegion
from jetcal.calibration.steps.step import Step
from jetcal.kernels import evaluate
from jetcal.response.estimators import estimator_named
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.regions import Regions


@dataclass(frozen=True, eq=False)
class BinnedStep(Step):
    """One `RegionCalibration` in `parts` for each of `regions`, and what they have in common."""

    kind = "binned"

    estimator: Estimator
    method: str
    regions: Regions
    parts: tuple[RegionCalibration, ...]
    outside: str = "raw"

    @property
    def variables(self) -> tuple[str, ...]:
        return self.regions.names

    @property
    def label(self) -> str:
        return "curve"

    @cached_property
    def served_regions(self) -> Regions:
        """The regions that jets are sorted into: with outside = nearest, open at both ends."""
        return self.regions.opened() if self.outside == "nearest" else self.regions

    @property
    def extrapolation(self) -> str:
        return self.parts[0].curve.extrapolation

    @cached_property
    def lookup(self) -> InverseLookup:
        """One row per region, then one for jets outside them all and one for a NaN variable."""
        inverses = [inverse_lookup(part.curve) for part in self.parts]
        unserved = [proportional_lookup(1.0), proportional_lookup(np.nan)]
        return InverseLookup.joined([*inverses, *unserved])

    def __getstate__(self) -> dict[str, Any]:
        """The lookup table is quicker to make again than to send to a worker."""
        return {name: value for name, value in vars(self).items() if name != "lookup"}

    def calibrate(self, y: Floats, variables: Variables, out: Floats) -> Floats:
        y = flat_floats(y)
        table = self.lookup
        scratch = evaluate.room_for_calibrating()
        if self.regions.names:
            region = self.served_regions.locate(variables, len(y))
            evaluate.calibrate_by_region(
                y, region, table.limits, table.layout, table.pieces, scratch, out
            )
        else:
            evaluate.calibrate(y, table.limits, table.layout, table.pieces, scratch, out)
        return out

    def response(self, x: Floats, variables: Variables) -> Floats:
        return self._by_region(lambda part, x: part.fit.curve(x) / x, 1, x, variables)

    def input_for(self, x: Floats, variables: Variables) -> Floats:
        return x * self._by_region(lambda part, x: part.curve(x) / x, 1, x, variables)

    def centre(self, x: Floats, variables: Variables) -> Floats:
        """f(x), continued with its slope: a frozen factor is no property of the jets."""
        return self._by_region(lambda part, x: part.fit.curve.continued()(x), np.nan, x, variables)

    def response_error(self, x: Floats, variables: Variables) -> Floats:
        return self._by_region(lambda part, x: part.fit.response_error(x), np.nan, x, variables)

    def slope(self, x: Floats, variables: Variables) -> Floats:
        return self._by_region(lambda part, x: part.curve(x, 1), 1, x, variables)

    def output_error(self, x: Floats, variables: Variables) -> Floats:
        def error(part: RegionCalibration, z: Floats) -> Floats:
            # A linear continuation takes z through zero, where its error does not vanish.
            least = part.fit.band_x[0] if self.extrapolation == "linear" else 0
            in_raw_value = part.fit.response_error(z) * np.maximum(np.abs(z), least)
            return np.asarray(in_raw_value / part.curve(z, 1))

        return self._by_region(error, np.nan, x, variables)

    def _by_region(
        self,
        function: Callable[[RegionCalibration, Floats], Floats],
        outside: float,
        values: Floats,
        variables: Variables,
    ) -> Floats:
        """`function` of each jet's region and value, and `outside` beyond the regions."""
        region = self.served_regions.locate(variables, len(values))
        out = np.where((region == len(self.parts)) & ~np.isnan(values), outside, np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            for index in np.unique(region[region < len(self.parts)]):
                out[region == index] = function(self.parts[index], values[region == index])
        return out

    def with_outside(self, outside: str) -> Self:
        return replace(self, outside=outside)

    def fingerprint(self) -> str:
        """Histogram files of format 1 hold this very digest of the calibration they applied."""
        curves = [[p.curve.breaks.tolist(), p.curve.coefficients.tolist()] for p in self.parts]
        return digest([self.extrapolation, self.served_regions.as_dict(), curves])

    def as_stored(self) -> dict[str, Any]:
        return StoredBinnedStep(
            estimator=self.estimator.name,
            core_window=self.estimator.core_window,
            method=self.method,
            extrapolation=self.extrapolation,
            outside=self.outside,
            by=self.regions.as_dict(),
            regions=[StoredRegion.of(part) for part in self.parts],
        ).model_dump()

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any], version: int) -> Self:
        if version == 1:  # It had no choice, and left the jets beyond the edges raw.
            stored = {"outside": "raw", **stored}
        checked = StoredBinnedStep.parse(stored)
        regions = Regions.from_edges(checked.by)
        parts = []
        for index, region in enumerate(checked.regions):
            try:
                parts.append(region.build(checked.extrapolation))
            except JetcalError as error:
                where = f"in {regions[index].label}, " if regions.names else ""
                raise JetcalError(f"{where}{error}") from error
        estimator = estimator_named(checked.estimator, checked.core_window)
        return cls(estimator, checked.method, regions, tuple(parts), checked.outside)
