"""The pass that fills response histograms from pairs, with some events held out for closure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Bools, Floats
from jetcal.calibration.chain import Chain
from jetcal.calibration.validity import OUTSIDE_BY, count_by_feature_range
from jetcal.histograms.cells import CellLayout
from jetcal.histograms.profiles import ProfileLayout
from jetcal.kernels import fill
from jetcal.kernels.locate import Indices
from jetcal.response.binning import Binning
from jetcal.response.histogram_set import FIT, RAW, HistogramSet, calibrated_name
from jetcal.response.pairs import CutFlow, Pairs, add_cutflow


def mix_bits(keys: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The hash of SplitMix64 (Steele, Lea and Flood, OOPSLA 2014), which looks uniformly random."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))


def is_held_out(event: NDArray[np.uint64], fraction: float, seed: int) -> Bools:
    """A fair and repeatable choice of events, by a hash of their keys."""
    mixed = mix_bits(event + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64))
    return np.asarray(mixed < np.uint64(int(fraction * 2**64)))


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
    profiles: dict[str, Floats]
    by_feature_range: CutFlow


@dataclass(frozen=True)
class HistogramFiller:
    """Fills the raw response if `raw` is set, and the calibrated one for each of `chains`."""

    binning: Binning
    holdout: float = 0.0
    seed: int = 0
    raw: bool = True
    chains: Sequence[Chain] = ()

    @cached_property
    def _layouts(self) -> list[tuple[ProfileLayout, CellLayout]]:
        return [(ProfileLayout(c, self.binning), CellLayout(c, self.binning)) for c in self.chains]

    def empty(self) -> HistogramSet:
        names = [calibrated_name(chain.estimator.name) for chain in self.chains]
        if self.raw:
            names = [RAW, FIT, *names] if self.holdout else [RAW, *names]
        return HistogramSet.empty(self.binning, names)

    def _are_used(self, jets: _Jets) -> Bools:
        in_truth_range = (jets.truth >= self.binning.edges[0]) & (
            jets.truth < self.binning.edges[-1]
        )
        return in_truth_range & (jets.region < self.binning.regions.count) & ~np.isnan(jets.reco)

    def prepare(self, pairs: Pairs) -> _Sorted:
        region = self.binning.regions.locate(pairs.variables, len(pairs.truth))
        shown = _Jets(pairs.truth, pairs.reco, pairs.weight, region, pairs.stored)
        jets = {}
        variables = pairs.variables
        cutflow = dict(pairs.cutflow)
        if self.holdout:
            held = is_held_out(pairs.event, self.holdout, self.seed)
            if self.raw:
                jets[FIT] = shown[~held]
            shown = shown[held]
            variables = {name: v[held] for name, v in variables.items()}
        if self.raw:
            jets[RAW] = shown
        profiles: dict[str, Floats] = {}
        by_range: CutFlow = {}
        for layout, cells in self._layouts:
            chain = layout.chain
            by_range |= count_by_feature_range(chain, shown.reco, variables)
            if (regions := chain.last.regions) != self.binning.regions:
                outside = regions.locate(variables, len(shown.reco)) == regions.count
                cutflow["calibration"] = {OUTSIDE_BY: int((outside & self._are_used(shown)).sum())}
            calibrated, tables = layout.calibrate_and_fill(
                shown.truth, shown.reco, shown.weight, variables, shown.stored
            )
            profiles |= tables
            profiles |= cells.fill(shown.truth, shown.reco, calibrated, shown.weight, variables)
            jets[calibrated_name(chain.estimator.name)] = replace(shown, reco=calibrated)
        return _Sorted(jets, cutflow, pairs.skipped, profiles, by_range)

    def add(self, prepared: _Sorted, total: HistogramSet) -> None:
        if self.raw:
            add_cutflow(total.cutflow, prepared.cutflow)
            total.skipped += prepared.skipped
        add_cutflow(total.cutflow, prepared.by_feature_range)
        total.add_profiles(prepared.profiles)
        for name, jets in prepared.jets.items():
            histogram = total[name]
            fates = histogram.fill(jets.truth, jets.reco, jets.weight, jets.region).tolist()
            if name in (RAW, FIT):
                histogram.fill_spectra(jets.reco, jets.stored, jets.weight, jets.region)
                counts = {
                    OUTSIDE_BY: fates[fill.OUTSIDE_REGIONS],
                    "outside the truth bins": fates[fill.OUTSIDE_TRUTH],
                    "held out" if self.holdout and name == RAW else "used": fates[fill.USED],
                }
                add_cutflow(total.cutflow, {"pairs": counts})
