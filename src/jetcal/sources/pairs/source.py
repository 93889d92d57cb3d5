"""Pairs of jets as the source of a study, whether from ntuples or from arrays."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.calibration.chain import Chain
from jetcal.calibration.steps.step import Step
from jetcal.config.settings import SampleSettings
from jetcal.execution.engine import Engine
from jetcal.execution.job import Task, Total
from jetcal.kernels import fill
from jetcal.response.binning import Binning, automatic_binning, given_binning
from jetcal.response.histogram_set import RAW, HistogramSet
from jetcal.response.pairs import Pairs
from jetcal.response.regions import Regions
from jetcal.sources.pairs.existing_correction import ExistingCorrection
from jetcal.sources.pairs.histogram_filler import HistogramFiller
from jetcal.sources.pairs.pair_job import PairJob, PairMeasurement
from jetcal.sources.pairs.veto import Veto, VetoedReader
from jetcal.sources.source import Source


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
    """Single jets, over which a study can make any number of passes.

    `after` is the correction that the calibration is derived on top of. No pass sees the jets
    that `vetoes` hit.
    """

    after: ExistingCorrection = ExistingCorrection()
    vetoes: tuple[Veto, ...] = ()

    @property
    def settings(self) -> SampleSettings:
        assert isinstance(self.record.settings, SampleSettings)
        return self.record.settings

    @abstractmethod
    def pairs_of(self, engine: Engine) -> tuple[Callable[[Any], Pairs], Sequence[Task]]:
        """The tasks of a pass on `engine`, after the function that gives the pairs of each."""

    def run_pass(
        self,
        engine: Engine,
        stage: str,
        measurement: PairMeasurement[Total],
        steps: Sequence[Step] = (),
    ) -> Total:
        """Make the measurement on all pairs, with their reco value after `steps`."""
        read, tasks = self.pairs_of(engine)
        if self.vetoes:
            read = VetoedReader(read, self.vetoes)
        return engine.run(stage, PairJob(read, measurement, steps), tasks)

    def binning_after(self, steps: Sequence[Step]) -> Binning:
        """The binning for jets after `steps`. An existing correction brings the response to 1."""
        return replace(self.binning, scale=1.0) if steps and self.after.steps else self.binning

    def fill_after(self, engine: Engine, stage: str, steps: Sequence[Step]) -> HistogramSet:
        """As `fill_raw`, for the jets after `steps`."""
        filler = HistogramFiller(
            self.binning_after(steps), self.settings.holdout, self.settings.seed
        )
        return self.run_pass(engine, stage, filler, steps)

    def _fill(self, engine: Engine, stage: str, raw: bool, chains: Sequence[Chain]) -> HistogramSet:
        holdout, seed = self.settings.holdout, self.settings.seed
        return self.run_pass(
            engine, stage, HistogramFiller(self.binning, holdout, seed, raw, chains)
        )

    def fill_raw(self, engine: Engine) -> HistogramSet:
        return self._fill(engine, "reading", raw=True, chains=())

    def fill_calibrated(self, engine: Engine, chains: Sequence[Chain]) -> HistogramSet:
        return self._fill(engine, "calibrating", raw=True, chains=chains)

    def fill_again(
        self, engine: Engine, filled: HistogramSet, vetoes: Sequence[Veto], chains: Sequence[Chain]
    ) -> HistogramSet:
        """What `filled` would have been without the jets that `vetoes` hit, from now on."""
        self.vetoes = tuple(vetoes)
        again = self._fill(engine, "leaving out biased jets", raw=True, chains=chains)
        # Pairs from histogram files no longer know what became of the events and jets before them.
        again.cutflow = filled.cutflow | again.cutflow
        again.skipped = filled.skipped
        return again

    def add_calibrated(self, engine: Engine, filled: HistogramSet, chains: Sequence[Chain]) -> None:
        if not chains:
            return
        calibrated = self._fill(engine, "calibrating", raw=False, chains=chains)
        jets = filled[RAW].sums[..., fill.JETS]
        if any(
            not np.array_equal(h.sums[..., fill.JETS], jets) for h in calibrated.histograms.values()
        ):
            raise JetcalError("the input changed, or became unreadable, between two passes")
        filled.histograms.update(calibrated.histograms)
        filled.profiles = calibrated.profiles
        filled.cutflow |= calibrated.cutflow
