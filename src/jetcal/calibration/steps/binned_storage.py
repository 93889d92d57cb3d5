"""A binned step as the calibration file holds it, checked whole as it is read."""

from dataclasses import asdict
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from jetcal.base.choices import EstimatorName, Extrapolation, MethodName, Outside
from jetcal.base.edges import Edges, EdgesByVariable
from jetcal.base.options import Options
from jetcal.calibration.curve import Curve
from jetcal.calibration.fit import Fit
from jetcal.calibration.points import Points
from jetcal.calibration.region import MethodResult, RegionCalibration
from jetcal.response.regions import Regions


def _finite(values: list[float]) -> list[float]:
    if not np.isfinite(values).all():
        raise ValueError("must be finite")
    return values


class _Columns(Options):
    @model_validator(mode="after")
    def _equal_lengths(self) -> Self:
        if len({len(column) for _, column in self}) > 1:
            raise ValueError("its lists differ in length")
        return self


class _StoredPoints(_Columns):
    x: list[float]
    x_low: list[float]
    x_high: list[float]
    response: list[float]
    response_error: list[float]
    width: list[float]


class _StoredBand(_Columns):
    x: Annotated[Edges, AfterValidator(_finite)]
    response_error: list[Annotated[float, Field(ge=0)]]


class _StoredCurve(Options):
    breaks: list[float]
    coefficients: list[float]

    @classmethod
    def of(cls, curve: Curve) -> Self:
        return cls(breaks=curve.breaks.tolist(), coefficients=curve.coefficients.tolist())


class StoredRegion(Options):
    kind: Literal["spline", "line", "constant", "model", "raw"]
    borrowed_from: int | None
    range: tuple[float, float]
    f: _StoredCurve
    g: _StoredCurve | None
    figures: dict[str, float]
    shortfall: str
    band: _StoredBand
    points: _StoredPoints

    @classmethod
    def of(cls, region: RegionCalibration) -> Self:
        fit = region.fit
        method_result = region.method_result
        return cls.model_validate(
            {
                "kind": fit.kind,
                "borrowed_from": region.borrowed_from,
                "range": fit.curve.x_range.tolist(),
                "f": _StoredCurve.of(fit.curve),
                "g": None
                if method_result.curve is fit.curve
                else _StoredCurve.of(method_result.curve),
                "figures": method_result.figures,
                "shortfall": method_result.shortfall,
                "band": {"x": fit.band_x, "response_error": fit.band.tolist()},
                "points": {name: column.tolist() for name, column in asdict(fit.points).items()},
            }
        )

    def build(self, extrapolation: str) -> RegionCalibration:
        f = Curve(self.f.breaks, self.f.coefficients, extrapolation)
        g = Curve(self.g.breaks, self.g.coefficients, extrapolation) if self.g else f
        points = Points(**{name: np.array(column) for name, column in self.points})
        fit = Fit(f, self.kind, points, np.array(self.band.x), np.array(self.band.response_error))
        return RegionCalibration(
            fit, MethodResult(g, self.figures, self.shortfall), self.borrowed_from
        )


class StoredBinnedStep(Options):
    estimator: EstimatorName
    core_window: float = Field(gt=0)
    method: MethodName
    extrapolation: Extrapolation
    outside: Outside
    by: EdgesByVariable
    regions: list[StoredRegion]

    @model_validator(mode="after")
    def _one_curve_per_region(self) -> Self:
        wanted = Regions.from_edges(self.by).count
        if len(self.regions) != wanted:
            raise ValueError(f"`by` makes {wanted} regions, but {len(self.regions)} are stored")
        if any(not 0 <= (region.borrowed_from or 0) < wanted for region in self.regions):
            raise ValueError("a region borrows from one that does not exist")
        return self
