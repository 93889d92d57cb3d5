"""Toy jets as the source of a study."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jetcal.calibration.curve import Curve
from jetcal.calibration.data import CalibrationData
from jetcal.response.distributions import Distributions
from jetcal.response.pairs import add_cutflow
from jetcal.response.regions import Regions
from jetcal.study.engine import Engine
from jetcal.study.jobs import ToyJob
from jetcal.study.settings import ToySettings
from jetcal.study.source import WHOLE, Shard, Source, new_record
from jetcal.study.tally import FIT, RAW, Tally
from jetcal.toy.layout import closure_jets, plan_jets
from jetcal.toy.model import resolve_model
from jetcal.toy.sampler import Sampler

_FIT_STREAM, _CLOSURE_STREAM = 0, 1


class ToySource(Source):
    def __init__(self, settings: ToySettings, shard: Shard = WHOLE) -> None:
        spec = resolve_model(settings.model, settings.sigma)
        if settings.reco_threshold == "auto":
            known = "none" if spec.threshold is None else spec.threshold
            settings = settings.model_copy(update={"reco_threshold": known})
        points = np.array(settings.points) if settings.points else spec.truth_points
        regions = Regions.from_edges(settings.by)
        self.settings, self._shard = settings, shard
        self.binning, jets = plan_jets(spec, regions, settings.jets, points, settings.bins)
        self._for_fit = Sampler(spec, self.binning, jets, settings.seed, _FIT_STREAM)
        shown = closure_jets(self.binning, jets, settings.seed)
        self._for_closure = replace(self._for_fit, jets=shown, stream=_CLOSURE_STREAM)
        self.expectation = self._expect
        model = spec.model_dump(exclude_none=True)
        self.config = {**settings.model_dump(exclude_none=True, exclude={"sigma"}), "model": model}
        self.record = new_record(self.config, shard)

    def _run(self, engine: Engine, stage: str, job: ToyJob) -> Tally:
        index, count = self._shard
        return engine.run(stage, job, job.sampler.blocks()[index::count])

    def fill_raw(self, engine: Engine) -> Tally:
        return self._run(engine, "sampling", ToyJob(self._for_fit, FIT))

    def fill_calibrated(self, engine: Engine, calibrations: Sequence[CalibrationData]) -> Tally:
        return self._run(engine, "calibrating", ToyJob(self._for_closure, RAW, calibrations))

    def add_calibrated(
        self, engine: Engine, tally: Tally, calibrations: Sequence[CalibrationData]
    ) -> None:
        second = self.fill_calibrated(engine, calibrations)
        tally.histograms.update(second.histograms)
        add_cutflow(tally.cutflow, second.cutflow)

    def _expect(self, region: int, cells: Distributions, curve: Curve) -> Distributions:
        counts = np.zeros_like(cells.counts)
        for cell in np.flatnonzero(cells.jets).tolist():
            shares = self._for_closure.expected_shares(region, cell, cells.edges, curve)
            counts[cell] = shares * cells.jets[cell]
        return cells.reshaped(cells.edges, counts, counts)
