"""Thresholds that depend on a feature, such as a higher cut on forward jets.

A surface would take their bias for the detector's response. So the jets are cut into slices of each
feature, and those are searched as `by` bins would be.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import bdtr

from jetcal.base.arrays import Bools, Floats, Ints
from jetcal.config.settings import SampleSettings
from jetcal.features import selection
from jetcal.features.knots import choose_axis, is_position
from jetcal.features.selection import PairSample, is_sampled
from jetcal.histograms.filling import is_held_out
from jetcal.kernels import fill
from jetcal.response.binning import Binning
from jetcal.response.distributions import ratio
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.odd_values import OddValues
from jetcal.response.pairs import Pairs
from jetcal.response.regions import Regions
from jetcal.response.thresholds.finding import PLACEMENT_CELLS, find_thresholds
from jetcal.response.thresholds.known import KnownCuts
from jetcal.response.thresholds.sharp import regions_with_a_drop
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.sources.stream import Veto, locate_slices

# A slice has this many jets or more. There are up to the second number in a region, and up to the
# third in all regions together, which bounds the time and the memory.
_SLICE_JETS = 1000
_MOST_SLICES = 16
_MOST_IN_ALL_REGIONS = 64
# Soft jets are compared with those in this many cells above them, which is a factor of three.
_CELLS_TO_COMPARE = 12
_DESERTED_BY_CHANCE = 1e-3
# Nearly all jets pass at this factor above where half do: two widths of a soft jet.
_END_OF_TURN_ON = 1.5


@dataclass(frozen=True)
class EvenSampleTaker:
    """The pass that gathers a share of the fit's jets, the unmatched ones too.

    The share is the same at all truth values, since a cut is told by the jets that are missing.
    """

    share: float
    holdout: float
    seed: int

    @classmethod
    def of(cls, histogram: ResponseHistogram, settings: SampleSettings) -> "EvenSampleTaker":
        jets = histogram.sums[..., [fill.JETS, fill.LOST_JETS]].sum()
        return cls(min(selection.SAMPLE_JETS / max(jets, 1), 1), settings.holdout, settings.seed)

    def empty(self) -> PairSample:
        return PairSample()

    def prepare(self, pairs: Pairs) -> Pairs:
        sample = pairs.rows(is_sampled(pairs, self.share))
        return sample.rows(~is_held_out(sample.event, self.holdout, self.seed))

    def add(self, prepared: Pairs, total: PairSample) -> None:
        total.parts.append(prepared)


def _slices(name: str, values: Floats, regions: Regions) -> Regions | None:
    """Each region divided along the variable; None if there are too few jets or values for that."""
    count = min(len(values) // _SLICE_JETS, _MOST_IN_ALL_REGIONS) // regions.count
    finite = values[np.isfinite(values)]
    if name in regions.names or count < 2 or not len(finite):
        return None
    breaks = choose_axis("", finite, min(count, _MOST_SLICES)).breaks
    # The highest of a few distinct values, such as a flag that is set, is a slice of its own.
    is_shared = (finite >= breaks[-1]).sum() >= _SLICE_JETS / 4
    inner = breaks[1:] if is_shared else breaks[1:-1]
    edges = [-math.inf, *inner.tolist(), math.inf]
    return Regions.from_edges({**regions.as_dict(), name: edges}) if len(inner) else None


def _histogram(sample: Pairs, binning: Binning, is_folded: bool) -> ResponseHistogram:
    histogram = ResponseHistogram(binning)
    region = locate_slices(binning.regions, is_folded, sample)
    histogram.fill(sample.truth, sample.reco, sample.weight, region)
    histogram.fill_spectra(sample.reco, sample.stored, sample.weight, region)
    return histogram


def _sound_cells(
    thresholds: Sequence[RegionThresholds], estimators: Sequence[Estimator], cells: int
) -> Ints:
    """For each region, the first and one past the last cell that no estimator has to doubt."""
    spans = np.array([[own.sound_cells(e, cells) for e in estimators] for own in thresholds])
    first = spans[..., 0].max(axis=1)
    stop = spans[..., 1].min(axis=1)
    for region, own in enumerate(thresholds):
        feared = np.flatnonzero(sum(own.feared_bias(each, cells) for each in estimators))
        first[region] = max(first[region], feared.max(initial=-1) + 1)
    return np.array([first, stop])


def _deserted_cells(jets: Floats, binning: Binning, is_folded: bool) -> Ints:
    """For each slice of each region, the cells that are biased if jets go missing in it alone.

    A few hundred jets show little of a cut in their shapes. But a slice's share of the jets changes
    only slowly with truth, unless the soft ones are lost. `jets` is by region, slice and cell.
    """
    cells = binning.cells
    softer = np.cumsum(jets, axis=2)
    harder = softer[..., np.minimum(np.arange(cells) + _CELLS_TO_COMPARE, cells - 1)] - softer
    # The share of the two that would be softer than a cell's upper edge, had half been lost.
    all_softer, all_harder = (each.sum(axis=1, keepdims=True) for each in (softer, harder))
    if_half_lost = np.nan_to_num(ratio(all_softer / 2, all_softer / 2 + all_harder))
    chance = bdtr(softer, (softer + harder).astype(np.intp), if_half_lost)
    if is_folded:  # Central jets gain in share anyway, as the forward ones run out of energy.
        chance[:, : jets.shape[1] // 2] = 1
    midpoint = np.array(binning.edges)[chance.argmin(axis=2) + 1]
    reach = np.searchsorted(binning.edges, _END_OF_TURN_ON * midpoint)
    return np.where(chance.min(axis=2) < _DESERTED_BY_CHANCE, np.minimum(reach, cells), 0)


def _beyond_the_rest(reach: Ints, of_region: Ints, has_jets: Bools) -> Ints:
    """The biased cells of each slice of each region, or zero where the region's own will do.

    They do if every slice has a threshold, and none reaches clearly further than the region's.
    Otherwise the least biased slices are left to show the threshold that all have in common.
    """
    least = np.where(has_jets, reach, reach.max()).min(axis=1, keepdims=True)
    most = np.where(has_jets, reach, 0).max(axis=1, keepdims=True)
    is_common = (least > 0) & (most <= of_region[:, None] + PLACEMENT_CELLS)
    own = np.where(
        has_jets & (reach > least + PLACEMENT_CELLS * (least > 0)) & ~is_common, reach, 0
    )
    # A cut that starts inside a slice may not show there, so a slice shares those of its
    # neighbours. That is not needed for a variable with a few distinct values.
    return np.asarray(maximum_filter1d(own, 3, axis=1)) if own.shape[1] > 3 else own


@dataclass
class FeatureThresholdSearch:
    """Searches along one variable after another, each time without the jets vetoed so far.

    Attributes
    ----------
    thresholds
        Those of the whole regions.
    setting
        The option reco_threshold.
    known
        In the end, without the partial cuts that `vetoes` take care of.
    """

    sample: Pairs
    binning: Binning
    thresholds: Sequence[RegionThresholds]
    estimators: Sequence[Estimator]
    setting: float | str
    known: KnownCuts
    odd: OddValues
    vetoes: list[Veto] = field(default_factory=list)

    def run(self, names: Sequence[str]) -> None:
        # A cut on forward jets shows in every slice of rho, so positions go first.
        for name in sorted(names, key=lambda name: (not is_position(name), name)):
            # A slice inherits a smeared cut unless it has the jets to object, so sharp edges go
            # first. And a slice of a feature that follows reco, such as a count of tracks, is
            # itself a smeared cut on reco, so those are sought only along positions.
            if not self._search(name, sharp_only=True) and is_position(name):
                self._search(name, sharp_only=False)

    def _search(self, name: str, sharp_only: bool) -> bool:
        """Returns whether any jet is vetoed."""
        # A smeared cut takes many jets to find, and is nearly always the same on both sides in eta.
        is_folded = not sharp_only and name.lower().endswith("eta")
        values = self.sample.variables[name]
        slices = _slices(name, np.abs(values) if is_folded else values, self.binning.regions)
        if slices is None:
            return False
        histogram = _histogram(self.sample, replace(self.binning, regions=slices), is_folded)
        cells = self.binning.cells
        regions = self.binning.regions.count
        jets = histogram.sums[..., fill.JETS].reshape(regions, -1, cells)
        found = find_thresholds(histogram, self.setting, self.known, self.odd, sharp_only)
        first, stop = _sound_cells(found, self.estimators, cells).reshape(2, regions, -1)
        if not sharp_only:
            first = np.maximum(first, _deserted_cells(jets, self.binning, is_folded))
        # A slice with no sound cell is biased as far as it has jets, and no further.
        first = np.minimum(first, ((jets > 0) * np.arange(1, cells + 1)).max(axis=2))

        region_first, region_stop = _sound_cells(self.thresholds, self.estimators, cells)
        has_jets = jets.sum(axis=2) > 0
        from_below = _beyond_the_rest(first, region_first, has_jets).ravel()
        from_above = _beyond_the_rest(cells - stop, cells - region_stop, has_jets).ravel()
        edges = np.array([0, *self.binning.edges[1:-1], math.inf])
        veto = Veto(slices, edges[from_below], edges[cells - from_above], is_folded)
        if not veto.hits(self.sample).any():
            return False
        self.vetoes.append(veto)
        self.sample = veto.apply(self.sample)
        drops = {cut: regions_with_a_drop(histogram, cut) for cut in self.known.partial}
        unplaced = tuple(cut for cut, shown in drops.items() if shown.all() or not shown.any())
        self.known = replace(self.known, partial=unplaced)
        return True
