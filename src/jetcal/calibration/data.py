"""A calibration as the other layers use it. Users see it through `Calibration`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats, flat_floats
from jetcal.calibration.lookup import Lookup, inverse_lookup, proportional_lookup
from jetcal.calibration.region import RegionCalibration
from jetcal.kernels import evaluate
from jetcal.kernels.locate import Indices
from jetcal.response.estimators import Estimator
from jetcal.response.regions import Regions


@dataclass(frozen=True, eq=False)
class CalibrationData:
    """One `RegionCalibration` for each region, and what they have in common."""

    estimator: Estimator
    method: str
    regions: Regions
    parts: tuple[RegionCalibration, ...]
    provenance: dict[str, Any] = field(default_factory=dict)
    outside: str = "raw"

    @cached_property
    def served_regions(self) -> Regions:
        """The regions as jets are sorted into them when they are calibrated."""
        return self.regions.opened() if self.outside == "nearest" else self.regions

    @property
    def extrapolation(self) -> str:
        return self.parts[0].curve.extrapolation

    @cached_property
    def lookup(self) -> Lookup:
        """One row per region, then one for jets outside them all and one for a NaN variable."""
        inverses = [inverse_lookup(part.curve) for part in self.parts]
        return Lookup.joined([*inverses, proportional_lookup(1.0), proportional_lookup(np.nan)])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "lookup"}

    def calibrate(self, reco: Floats, region: Indices | None, out: Floats) -> Floats:
        """Fill and return `out`. `region` is not read if there are no variables."""
        reco, lookup = flat_floats(reco), self.lookup
        if region is None or not self.regions.names:
            evaluate.calibrate(reco, lookup.limits[0], lookup.layout[0], lookup.pieces, out)
        else:
            evaluate.calibrate_by_region(
                reco, region, lookup.limits, lookup.layout, lookup.pieces, out
            )
        return out

    def per_region(
        self,
        function: Callable[[RegionCalibration, Floats], Floats],
        outside: float,
        values: Floats,
        region: Indices,
    ) -> Floats:
        """`function` of each jet's region and value, and `outside` beyond the regions."""
        out = np.where((region == len(self.parts)) & ~np.isnan(values), outside, np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            for index in np.unique(region[region < len(self.parts)]):
                out[region == index] = function(self.parts[index], values[region == index])
        return out
