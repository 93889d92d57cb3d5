"""Toy jets as the source of a study."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jetcal.base.arrays import Floats, Ints
from jetcal.base.errors import JetcalError
from jetcal.calibration.chain import Chain
from jetcal.calibration.curve import Curve
from jetcal.calibration.lookup import InverseLookup
from jetcal.config.provenance import Provenance
from jetcal.config.settings import ToySettings
from jetcal.execution.engine import Engine
from jetcal.histograms.record import FillRecord
from jetcal.ntuple.dataset import WHOLE, Shard
from jetcal.response.distributions import Distributions
from jetcal.response.histogram_set import FIT, RAW, HistogramSet, calibrated_name
from jetcal.response.pairs import add_cutflow
from jetcal.response.regions import Regions
from jetcal.sources.source import Source
from jetcal.toy.fitted import FittedSpec
from jetcal.toy.layout import closure_jets, plan_jets
from jetcal.toy.model import calibration_behind, with_model_resolved
from jetcal.toy.sampler import Block, Sampler

_FIT_STREAM = 0
_CLOSURE_STREAM = 1


@dataclass
class ToyJob:
    """Fills the histogram `name` with raw toy jets, and one more for each of `chains`."""

    sampler: Sampler
    name: str
    chains: Sequence[Chain] = ()
    entries_per_dask_task = 1 << 29

    def __post_init__(self) -> None:
        self._names = [self.name, *(calibrated_name(c.estimator.name) for c in self.chains)]
        self._lookup = InverseLookup.joined([chain.last.lookup for chain in self.chains])

    def empty(self) -> HistogramSet:
        return HistogramSet.empty(self.sampler.binning, self._names)

    def load(self, task: Block) -> tuple[Block, Ints, Floats]:
        # Each chain has two more rows in the lookup table than there are regions.
        lookup = self._lookup
        rows = slice(task.region, None, len(self.sampler.detectors) + 2)
        limits = lookup.limits[rows].copy()
        layout = lookup.layout[rows].copy()
        return task, *self.sampler.draw(task, limits, layout, lookup.pieces)

    def add(self, loaded: tuple[Block, Ints, Floats], total: HistogramSet) -> None:
        block, counts, sums = loaded
        for row, name in enumerate(self._names):
            histogram = total[name]
            histogram.fill_counted(block.region, block.cell, counts[row], sums[row], block.entries)
        kept = int(counts[0].sum())
        kind = "jets for the fit" if self.name == FIT else "jets for closure"
        add_cutflow(total.cutflow, {kind: {"below threshold": block.entries - kept, "used": kept}})


class ToySource(Source):
    """The fit and the closure each get jets of their own."""

    command = "toy"

    def __init__(self, settings: ToySettings, shard: Shard = WHOLE) -> None:
        self.files = [str(file) for file in [calibration_behind(settings.model)] if file]
        spec, settings = with_model_resolved(settings)
        if settings.reco_threshold == "auto":
            threshold = "none" if spec.threshold is None else spec.threshold
            settings = settings.model_copy(update={"reco_threshold": threshold})
        self.record = FillRecord.of_shard(Provenance(settings), shard)
        points = np.array(settings.points) if settings.points else spec.truth_points
        regions = Regions.from_edges(settings.by)
        self.binning, jets = plan_jets(spec, regions, settings.jets, points, settings.bins)
        if isinstance(spec, FittedSpec):
            notes = spec.notes(regions, np.array(settings.bins) if settings.bins else points)
            self.record = replace(self.record, warnings=tuple(notes))
        self._shard = shard
        self._for_fit = Sampler(spec, self.binning, jets, settings.seed, _FIT_STREAM)
        shown = closure_jets(self.binning, jets, settings.seed)
        self._for_closure = replace(self._for_fit, jets=shown, stream=_CLOSURE_STREAM)
        self.expectation = self._expect

    def _run(self, engine: Engine, stage: str, job: ToyJob) -> HistogramSet:
        index, count = self._shard
        return engine.run(stage, job, job.sampler.blocks()[index::count])

    def fill_raw(self, engine: Engine) -> HistogramSet:
        return self._run(engine, "sampling", ToyJob(self._for_fit, FIT))

    def fill_calibrated(self, engine: Engine, chains: Sequence[Chain]) -> HistogramSet:
        if any(chain.earlier or chain.last.regions != self.binning.regions for chain in chains):
            raise JetcalError(
                "toy jets must be binned `by` as the calibration is, and have no other variables"
            )
        return self._run(engine, "calibrating", ToyJob(self._for_closure, RAW, chains))

    def add_calibrated(self, engine: Engine, filled: HistogramSet, chains: Sequence[Chain]) -> None:
        for_closure = self.fill_calibrated(engine, chains)
        filled.histograms.update(for_closure.histograms)
        add_cutflow(filled.cutflow, for_closure.cutflow)

    def _expect(self, region: int, cells: Distributions, curve: Curve) -> Distributions:
        counts = np.zeros_like(cells.counts)
        for cell in np.flatnonzero(cells.jets).tolist():
            shares = self._for_closure.expected_shares(region, cell, cells.edges, curve)
            counts[cell] = shares * cells.jets[cell]
        return cells.reshaped(cells.edges, counts, counts)
