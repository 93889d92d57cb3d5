"""The calibration of one region."""

from dataclasses import dataclass, field

from jetcal.calibration.curve import Curve
from jetcal.calibration.fit import Fit


@dataclass(frozen=True)
class Outcome:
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
    """A region's response and method outcome: its own, or those of the region `borrowed_from`."""

    fit: Fit
    outcome: Outcome
    borrowed_from: int | None = None

    @property
    def curve(self) -> Curve:
        return self.outcome.curve

    @property
    def kind(self) -> str:
        return self.fit.kind if self.borrowed_from is None else "neighbour"
