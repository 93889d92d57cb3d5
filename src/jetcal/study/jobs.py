"""The work of one pass, in tasks that any thread or process can do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Bools, Floats, Ints
from jetcal.calibration.data import CalibrationData
from jetcal.calibration.lookup import Lookup
from jetcal.calibration.validity import OUTSIDE_BY
from jetcal.kernels import fill
from jetcal.kernels.locate import Indices
from jetcal.response.binning import Binning
from jetcal.response.pairs import CutFlow, Pairs, add_cutflow
from jetcal.study.tally import FIT, RAW, Tally, calibrated_name
from jetcal.toy.sampler import Block, Sampler


class Task(Protocol):
    @property
    def entries(self) -> int: ...


class Job(Protocol):
    """`load` does the heavy part, in parallel. `add` follows in task order, on one thread."""

    @property
    def entries_per_dask_task(self) -> int: ...

    def empty_tally(self) -> Tally: ...

    def load(self, task: Any) -> Any: ...

    def add(self, loaded: Any, tally: Tally) -> None: ...


@dataclass
class ToyJob:
    """Fills the histogram `name`, and one more for each calibration."""

    sampler: Sampler
    name: str
    calibrations: Sequence[CalibrationData] = ()
    entries_per_dask_task = 1 << 29

    def __post_init__(self) -> None:
        self._names = [self.name, *(calibrated_name(c.estimator.name) for c in self.calibrations)]
        self._lookup = Lookup.joined([calibration.lookup for calibration in self.calibrations])

    def empty_tally(self) -> Tally:
        return Tally.empty(self.sampler.binning, self._names)

    def load(self, task: Block) -> tuple[Block, Ints, Floats]:
        lookup, rows = self._lookup, slice(task.region, None, len(self.sampler.detectors) + 2)
        limits, layout = lookup.limits[rows].copy(), lookup.layout[rows].copy()
        return task, *self.sampler.draw(task, limits, layout, lookup.pieces)

    def add(self, loaded: tuple[Block, Ints, Floats], tally: Tally) -> None:
        block, counts, sums = loaded
        for row, name in enumerate(self._names):
            histogram = tally.histograms[name]
            histogram.fill_counted(block.region, block.cell, counts[row], sums[row], block.entries)
        kept = int(counts[0].sum())
        kind = "jets for the fit" if self.name == FIT else "jets for closure"
        add_cutflow(tally.cutflow, {kind: {"below threshold": block.entries - kept, "used": kept}})


def is_held_out(event: NDArray[np.uint64], fraction: float, seed: int) -> Bools:
    """A fair and repeatable choice of events, by the SplitMix64 hash of their keys."""
    mixed = event + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray((mixed ^ (mixed >> np.uint64(31))) < np.uint64(int(fraction * 2**64)))


@dataclass(frozen=True)
class _Jets:
    """The jets of one histogram. `stored` is as in `Pairs`."""

    truth: Floats
    reco: Floats
    weight: Floats
    region: Indices
    stored: Floats | None

    def __getitem__(self, rows: Bools) -> "_Jets":
        stored = None if self.stored is None else self.stored[rows]
        return _Jets(
            self.truth[rows], self.reco[rows], self.weight[rows], self.region[rows], stored
        )


@dataclass(frozen=True)
class _Sorted:
    """The jets of a task, by the name of the histogram that they go into."""

    jets: dict[str, _Jets]
    cutflow: CutFlow
    skipped: tuple[str, ...]


@dataclass(frozen=True)
class PairJob:
    """Fills the raw response if `raw`, and the calibrated one for each calibration."""

    read: Callable[[Any], Pairs]
    binning: Binning
    holdout: float = 0.0
    seed: int = 0
    raw: bool = True
    calibrations: Sequence[CalibrationData] = field(default_factory=tuple)
    entries_per_dask_task = 2_000_000

    def empty_tally(self) -> Tally:
        raw = [RAW, FIT] if self.holdout else [RAW]
        calibrated = [calibrated_name(c.estimator.name) for c in self.calibrations]
        return Tally.empty(self.binning, raw * self.raw + calibrated)

    def _are_used(self, jets: _Jets) -> Bools:
        in_truth_range = (jets.truth >= self.binning.edges[0]) & (
            jets.truth < self.binning.edges[-1]
        )
        return in_truth_range & (jets.region < self.binning.regions.count) & ~np.isnan(jets.reco)

    def load(self, task: Any) -> _Sorted:
        pairs = self.read(task)
        region = self.binning.regions.locate(pairs.variables, len(pairs.truth))
        shown = _Jets(pairs.truth, pairs.reco, pairs.weight, region, pairs.stored)
        jets, variables, cutflow = {}, pairs.variables, dict(pairs.cutflow)
        if self.holdout:
            held = is_held_out(pairs.event, self.holdout, self.seed)
            if self.raw:
                jets[FIT] = shown[~held]
            shown, variables = shown[held], {name: v[held] for name, v in variables.items()}
        if self.raw:
            jets[RAW] = shown
        for calibration in self.calibrations:
            own, served = shown.region, calibration.served_regions
            if served != self.binning.regions:
                own = served.locate(variables, len(own))
            if calibration.regions != self.binning.regions:
                outside = calibration.regions.locate(variables, len(own)) == served.count
                cutflow["calibration"] = {OUTSIDE_BY: int((outside & self._are_used(shown)).sum())}
            calibrated = calibration.calibrate(shown.reco, own, np.empty(len(own)))
            jets[calibrated_name(calibration.estimator.name)] = replace(shown, reco=calibrated)
        return _Sorted(jets, cutflow, pairs.skipped)

    def add(self, loaded: _Sorted, tally: Tally) -> None:
        if self.raw:
            add_cutflow(tally.cutflow, loaded.cutflow)
            tally.skipped += loaded.skipped
        for name, jets in loaded.jets.items():
            histogram = tally.histograms[name]
            fates = histogram.fill(jets.truth, jets.reco, jets.weight, jets.region).tolist()
            if name in (RAW, FIT):
                histogram.fill_spectra(jets.reco, jets.stored, jets.weight, jets.region)
                counts = {
                    OUTSIDE_BY: fates[fill.OUTSIDE_REGIONS],
                    "outside the truth bins": fates[fill.OUTSIDE_TRUTH],
                    "held out" if self.holdout and name == RAW else "used": fates[fill.USED],
                }
                add_cutflow(tally.cutflow, {"pairs": counts})
