"""What a study asks of a source of jets."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from jetcal.calibration.chain import Chain
from jetcal.calibration.curve import Curve
from jetcal.config.settings import StudySettings
from jetcal.execution.engine import Engine
from jetcal.response.binning import Binning
from jetcal.response.distributions import Distributions
from jetcal.response.histogram_set import HistogramSet
from jetcal.sources.histogram_files.record import FillRecord

Expectation = Callable[[int, Distributions, Curve], Distributions]
"""For a region and its raw cells: what a model expects of them once the curve is inverted."""


class Source(ABC):
    """Jets that can be histogrammed, raw and calibrated.

    Attributes
    ----------
    record
        Where the jets come from. Its settings have everything resolved, presets included.
    expectation
        For toy jets, whose distribution is known.
    command
        The command that derives a calibration from this source.
    resolves_width
        False if the jets are known too coarsely for a fit of their resolution.
    """

    binning: Binning
    record: FillRecord
    expectation: Expectation | None = None
    command: ClassVar[str] = "derive"
    resolves_width: bool = True

    @property
    def settings(self) -> StudySettings:
        return self.record.settings

    def config(self) -> dict[str, Any]:
        """The contents of a configuration file that repeats the study from any directory."""
        return self.settings.as_dict()

    @property
    def files(self) -> Sequence[str]:
        """The files that are read."""
        return ()

    @abstractmethod
    def fill_raw(self, engine: Engine) -> HistogramSet:
        """The first pass: histogram the raw jets."""

    @abstractmethod
    def add_calibrated(self, engine: Engine, filled: HistogramSet, chains: Sequence[Chain]) -> None:
        """The last pass: add to `filled` the calibrated jets that closure is measured on."""

    @abstractmethod
    def fill_calibrated(self, engine: Engine, chains: Sequence[Chain]) -> HistogramSet:
        """The only pass, when the calibrations exist already: raw and calibrated jets together."""

    def close(self) -> None:  # noqa: B027 (most sources hold nothing)
        """Release files and memory."""
