"""What the study asks of a source of jets."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from jetcal.calibration.data import CalibrationData
from jetcal.response.binning import Binning
from jetcal.study.engine import Engine
from jetcal.study.histogram_file import digest
from jetcal.study.measuring import Expectation
from jetcal.study.settings import StudySettings
from jetcal.study.tally import Tally

Shard = tuple[int, int]
"""Part i of n, with 0 <= i < n."""

WHOLE: Shard = (0, 1)


class Source(ABC):
    """Jets that can be histogrammed, raw and calibrated.

    Attributes
    ----------
    config
        The settings with everything resolved, so that they repeat the run from anywhere.
    record
        What a histogram file of these jets says of itself; see `study.merging`.
    """

    settings: StudySettings
    binning: Binning
    config: dict[str, Any]
    record: dict[str, Any]
    expectation: Expectation | None = None

    @abstractmethod
    def fill_raw(self, engine: Engine) -> Tally:
        """The first pass: the jets to fit."""

    @abstractmethod
    def add_calibrated(
        self, engine: Engine, tally: Tally, calibrations: Sequence[CalibrationData]
    ) -> None:
        """The second pass: complete `tally` with the jets that closure is measured on."""

    @abstractmethod
    def fill_calibrated(self, engine: Engine, calibrations: Sequence[CalibrationData]) -> Tally:
        """The only pass, when the calibrations exist already."""

    def close(self) -> None:  # noqa: B027 (most sources hold nothing)
        """Release files and memory."""


def new_record(config: dict[str, Any], shard: Shard, **known: Any) -> dict[str, Any]:
    """The record of jets that were just filled, and not yet merged."""
    part = {"sample": digest(config.get("files")), "shard": shard[0], "of": shard[1]}
    empty: dict[str, Any] = {"inputs": [], "warnings": [], "given": {}, "calibrations": {}}
    return {"config": config, "parts": [part], "allow_missing": False, **empty, **known}


def calibration_digests(calibrations: Sequence[CalibrationData]) -> dict[str, str]:
    """By estimator, a fingerprint of what each calibration does to a jet."""

    def curves(calibration: CalibrationData) -> list[Any]:
        return [[p.curve.breaks.tolist(), p.curve.coefficients.tolist()] for p in calibration.parts]

    return {
        c.estimator.name: digest([c.extrapolation, c.served_regions.as_dict(), curves(c)])
        for c in calibrations
    }
