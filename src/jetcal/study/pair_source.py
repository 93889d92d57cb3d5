"""Pairs of jets as the source of a study: what ntuples and arrays share."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.calibration.data import CalibrationData
from jetcal.kernels import fill
from jetcal.response.binning import Binning, automatic_binning, given_binning
from jetcal.response.pairs import Pairs
from jetcal.response.regions import Regions
from jetcal.study.engine import Engine
from jetcal.study.jobs import PairJob, Task
from jetcal.study.settings import SampleSettings
from jetcal.study.source import Source
from jetcal.study.tally import RAW, Tally


def choose_binning(settings: SampleSettings, low: float, high: float) -> Binning:
    """The given bins, or cells from `low` to `high` out of which bins are made later."""
    regions = Regions.from_edges(settings.by)
    if not settings.bins:
        return automatic_binning(low, high, regions, settings.response_scale)
    *closed, last = settings.bins
    if last < math.inf:
        return given_binning(settings.bins, regions, settings.response_scale)
    top = 2 * max(high, closed[-1])
    binning = given_binning([*closed, top], regions, settings.response_scale)
    return replace(binning, open_ended=True)


class PairSource(Source):
    settings: SampleSettings
    tasks: Sequence[Task]

    @abstractmethod
    def reader(self, engine: Engine, again: bool) -> Callable[[Any], Pairs]:
        """The function that reads a task; `again` if a second pass will read it too."""

    def _run(
        self, engine: Engine, stage: str, raw: bool, calibrations: Sequence[CalibrationData]
    ) -> Tally:
        read = self.reader(engine, again=not calibrations)
        job = PairJob(
            read, self.binning, self.settings.holdout, self.settings.seed, raw, calibrations
        )
        return engine.run(stage, job, self.tasks)

    def fill_raw(self, engine: Engine) -> Tally:
        return self._run(engine, "reading", True, ())

    def fill_calibrated(self, engine: Engine, calibrations: Sequence[CalibrationData]) -> Tally:
        return self._run(engine, "calibrating", True, calibrations)

    def add_calibrated(
        self, engine: Engine, tally: Tally, calibrations: Sequence[CalibrationData]
    ) -> None:
        if not calibrations:
            return
        second = self._run(engine, "calibrating", False, calibrations)
        jets = tally.histograms[RAW].sums[..., fill.JETS]
        if any(
            not np.array_equal(h.sums[..., fill.JETS], jets) for h in second.histograms.values()
        ):
            raise JetcalError("the input changed, or became unreadable, between the two passes")
        tally.histograms.update(second.histograms)
