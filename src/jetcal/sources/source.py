"""What a study asks of a source of jets, and how a stream of pairs answers."""

import ctypes
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.calibration.chain import Chain
from jetcal.calibration.curve import Curve
from jetcal.calibration.existing_correction import ExistingCorrection
from jetcal.calibration.steps.step import Step
from jetcal.config.settings import SampleSettings, StudySettings
from jetcal.execution.engine import Engine
from jetcal.histograms.filling import HistogramFiller
from jetcal.histograms.record import FillRecord
from jetcal.kernels import fill
from jetcal.response.binning import Binning, automatic_binning, given_binning
from jetcal.response.distributions import Distributions
from jetcal.response.histogram_set import RAW, HistogramSet
from jetcal.response.regions import Regions
from jetcal.sources.stream import PairStream, Veto

Expectation = Callable[[int, Distributions, Curve], Distributions]
"""For a region and its raw cells: what a model expects of them once the curve is inverted."""


class Source(ABC):
    """Jets that can be histogrammed, raw and calibrated.

    Attributes
    ----------
    record
        Where the jets come from. Its settings have everything resolved, presets included.
    files
        The paths that are read, which no output may replace.
    expectation
        For toy jets, whose distribution is known.
    command
        The command that derives a calibration from this source.
    resolves_width
        False if the jets are known too coarsely for a fit of their resolution.
    """

    binning: Binning
    record: FillRecord
    files: Sequence[str] = ()
    expectation: Expectation | None = None
    command: ClassVar[str] = "derive"
    resolves_width: bool = True

    @property
    def settings(self) -> StudySettings:
        return self.record.settings

    def config(self) -> dict[str, Any]:
        """The contents of a configuration file that repeats the study from any directory."""
        return self.settings.as_dict()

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


def _hand_back_freed_memory() -> None:
    """glibc would keep what the fit has freed, where the threads of the next pass cannot use it."""
    with suppress(AttributeError, OSError, TypeError):  # Other systems have no such function.
        ctypes.CDLL(None).malloc_trim(0)


class PairSource(Source):
    """Single jets, over which a study can make any number of passes.

    Attributes
    ----------
    after
        The correction that the calibration is derived on top of.
    skipped
        Why whole files were passed over.
    variables
        The names of those that the pairs have.
    """

    stream: PairStream
    after: ExistingCorrection = ExistingCorrection()
    skipped: Sequence[str] = ()
    variables: Sequence[str] = ()

    @property
    def settings(self) -> SampleSettings:
        assert isinstance(self.record.settings, SampleSettings)
        return self.record.settings

    def start_from(self, after: ExistingCorrection) -> None:
        """Check that the quantity suits the settings, and the correction that exists already."""
        quantity = self.record.provenance.quantity
        if quantity == "mass" and self.settings.mass:
            raise JetcalError(
                "mass calibrates the mass together with the pT or the energy, so truth and reco "
                "must be one of those; name the masses as truth_mass and reco_mass"
            )
        self.after, notes = after.for_quantity(quantity)
        self.record = replace(self.record, warnings=(*self.record.warnings, *notes))

    def binning_after(self, steps: Sequence[Step]) -> Binning:
        """The binning for jets after `steps`. An existing correction brings the response to 1."""
        return replace(self.binning, scale=1.0) if steps and self.after.steps else self.binning

    def fill_after(self, engine: Engine, stage: str, steps: Sequence[Step]) -> HistogramSet:
        """As `fill_raw`, for the jets after `steps`."""
        filler = HistogramFiller(
            self.binning_after(steps), self.settings.holdout, self.settings.seed
        )
        return self.stream.run_pass(engine, stage, filler, steps)

    def _fill(self, engine: Engine, stage: str, raw: bool, chains: Sequence[Chain]) -> HistogramSet:
        filler = HistogramFiller(
            self.binning, self.settings.holdout, self.settings.seed, raw, chains
        )
        filled = self.stream.run_pass(engine, stage, filler)
        filled.skipped[:0] = self.skipped
        return filled

    def fill_raw(self, engine: Engine) -> HistogramSet:
        return self._fill(engine, "reading", raw=True, chains=())

    def fill_calibrated(self, engine: Engine, chains: Sequence[Chain]) -> HistogramSet:
        return self._fill(engine, "calibrating", raw=True, chains=chains)

    def fill_again(
        self, engine: Engine, filled: HistogramSet, vetoes: Sequence[Veto], chains: Sequence[Chain]
    ) -> HistogramSet:
        """What `filled` would have been without the jets that `vetoes` hit, from now on."""
        self.stream.vetoes = [*self.stream.vetoes, *vetoes]
        stage = f"leaving out jets that are biased in {vetoes[-1].slices.names[-1]}"
        again = self._fill(engine, stage, raw=True, chains=chains)
        # Pairs from histogram files no longer know what became of the events and jets before them.
        again.cutflow = filled.cutflow | again.cutflow
        again.skipped = filled.skipped
        return again

    def add_calibrated(self, engine: Engine, filled: HistogramSet, chains: Sequence[Chain]) -> None:
        if not chains:
            return
        _hand_back_freed_memory()
        calibrated = self._fill(engine, "calibrating", raw=False, chains=chains)
        jets = filled[RAW].sums[..., fill.JETS]
        if any(
            not np.array_equal(h.sums[..., fill.JETS], jets) for h in calibrated.histograms.values()
        ):
            raise JetcalError("the input changed, or became unreadable, between two passes")
        filled.histograms.update(calibrated.histograms)
        filled.profiles = calibrated.profiles
        filled.cutflow |= calibrated.cutflow

    def close(self) -> None:
        self.stream.close()
