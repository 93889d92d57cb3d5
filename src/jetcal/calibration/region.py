"""The calibration of one region."""

from dataclasses import dataclass, field

from jetcal.calibration.curve import Curve
from jetcal.calibration.fit import Fit


@dataclass(frozen=True)
class MethodResult:
    """What a method made of the response f.

    Attributes
    ----------
    curve
        The curve g whose inverse is applied; f itself for plain inversion.
    figures
        Named numbers that describe the result, such as fitted parameters.
    shortfall
        Why the method did less than was asked of it; empty if it did not.
    """

    curve: Curve
    figures: dict[str, float] = field(default_factory=dict)
    shortfall: str = ""


@dataclass(frozen=True)
class RegionCalibration:
    """The fitted response of a region, and the curve that is inverted there.

    A region with too few jets has those of the region `borrowed_from`.
    """

    fit: Fit
    method_result: MethodResult
    borrowed_from: int | None = None

    @property
    def curve(self) -> Curve:
        return self.method_result.curve

    @property
    def kind(self) -> str:
        return self.fit.kind if self.borrowed_from is None else "neighbour"
