"""The jets that the smooth steps are fitted to, and a sample of them that fits in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Bools, Floats, Ints, flat_floats
from jetcal.base.findings import Finding
from jetcal.config.settings import SampleSettings
from jetcal.histograms.filling import is_held_out, mix_bits
from jetcal.kernels import fill
from jetcal.kernels.locate import Indices
from jetcal.response.binning import Binning
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.pairs import Pairs
from jetcal.response.response_map import REGION
from jetcal.response.thresholds.threshold import RegionThresholds

SAMPLE_JETS = 1_000_000
# With its centre this many widths from a threshold, a jet's median moves by under 1% of a width.
_AMPLE_CLEARANCE = 2.5
# Rounded values coincide now and then, but not for half of the jets.
_DISTINCT_SHARE = 0.5


def is_sampled(pairs: Pairs, share: Floats | float) -> Bools:
    """A fair and repeatable choice of jets, however the input is split."""
    keys = mix_bits(np.ascontiguousarray(pairs.truth).view(np.uint64)) ^ pairs.event
    return np.asarray(mix_bits(keys) / 2.0**64 <= share)


def repetition_warnings(sample: Pairs) -> list[Finding]:
    """The smoothing takes jets as independent, so it would follow the noise of repeated ones."""
    keys = np.zeros(len(sample.truth), np.uint64)
    for values in (sample.truth, sample.reco, *sample.variables.values()):
        keys = mix_bits(keys ^ flat_floats(values).view(np.uint64))
    keys.sort()
    distinct = len(keys) - np.count_nonzero(keys[1:] == keys[:-1])
    if distinct >= _DISTINCT_SHARE * len(keys):
        return []
    return [
        Finding(
            "repeated_jets",
            f"only {distinct:,} of {len(keys):,} jets differ from each other. If events are "
            "repeated, the fit takes their noise for structure; use each once",
        )
    ]


@dataclass(frozen=True)
class JetSelection:
    """Picks the matched jets of the fit whose truth cell no threshold biases.

    Attributes
    ----------
    weight_factor, is_unweighted
        For each truth cell, how the spectrum is taken out of the weights; see `response.weights`.
    is_unbiased
        By region and cell.
    floor, ceiling, clearance
        By region: the thresholds on the raw value, and how many widths away the centre of the first
        unbiased cell lies. A feature can move jets nearer than that, and they are then left out.
    """

    binning: Binning
    holdout: float
    seed: int
    weight_factor: Floats
    is_unweighted: Bools
    is_unbiased: Bools
    floor: Floats
    ceiling: Floats
    clearance: Floats

    @classmethod
    def of(
        cls,
        histogram: ResponseHistogram,
        thresholds: Sequence[RegionThresholds],
        estimator: Estimator,
        settings: SampleSettings,
    ) -> "JetSelection":
        binning = histogram.binning
        weights = histogram.truth_weights()
        is_unbiased = np.zeros((len(thresholds), binning.cells), dtype=bool)
        floor = np.full(len(thresholds), -np.inf)
        ceiling = np.full(len(thresholds), np.inf)
        clearance = np.full(len(thresholds), _AMPLE_CLEARANCE)
        for region, own in enumerate(thresholds):
            first, stop = own.sound_cells(estimator, binning.cells)
            is_unbiased[region, first:stop] = True
            if stop <= first:
                continue
            floor[region], ceiling[region] = own.clear
            for threshold in own.found:
                if threshold.biased_cells(estimator):
                    nearest = threshold.effect.clearance[
                        first if threshold.side == "low" else stop - 1
                    ]
                    clearance[region] = np.fmin(clearance[region], nearest)
        return cls(
            binning=binning,
            holdout=settings.holdout,
            seed=settings.seed,
            weight_factor=1 / weights.mean,
            is_unweighted=weights.of_truth_alone,
            is_unbiased=is_unbiased,
            floor=floor,
            ceiling=ceiling,
            clearance=clearance,
        )

    @cached_property
    def _lookup(self) -> tuple[Floats, Indices]:
        edges = np.array(self.binning.edges)
        return edges, fill.cell_guesses(edges)

    def cells_of(self, truth: Floats) -> Ints:
        """The truth cell of each jet; -1 or one past the last beyond the edges."""
        cells = np.empty(len(truth), np.int64)
        edges, guesses = self._lookup
        fill.find_cells(flat_floats(truth), edges, guesses, cells)
        return cells

    def select(self, pairs: Pairs, shares: Floats | None = None) -> Pairs:
        """The chosen pairs with their new weights; of each truth cell only its share, if given."""
        if shares is not None:
            share = shares.take(self.cells_of(pairs.truth), mode="clip")
            pairs = pairs.rows(is_sampled(pairs, share))
        region = self.binning.regions.locate(pairs.variables, len(pairs.truth))
        cell = self.cells_of(pairs.truth)
        kept = (cell >= 0) & (cell < self.binning.cells) & (region < self.binning.regions.count)
        kept &= ~np.isnan(pairs.reco) & (pairs.weight != 0)
        kept &= self.is_unbiased.take(region * self.binning.cells + cell, mode="clip")
        if self.holdout:
            kept &= ~is_held_out(pairs.event, self.holdout, self.seed)
        factor = self.weight_factor.take(cell, mode="clip")
        weight = np.where(self.is_unweighted.take(cell, mode="clip"), 1.0, pairs.weight * factor)
        variables = {**pairs.variables, REGION: region.astype(np.float64)}
        return Pairs(pairs.truth, pairs.reco, weight, pairs.event, variables).rows(kept)

    def sample_shares(self, histogram: ResponseHistogram) -> Floats:
        """The share of each truth cell for a sample of about `SAMPLE_JETS`.

        Only the fullest cells are thinned, so the sample has all the rare jets of high pT.
        """
        jets = (histogram.sums[..., fill.JETS] * self.is_unbiased).sum(axis=0)
        ascending = np.sort(jets)
        taken = np.cumsum(ascending) - ascending
        most = ((SAMPLE_JETS - taken) / np.arange(len(jets), 0, -1)).max()
        return np.asarray(
            np.minimum(most / np.maximum(jets, 1), 1)
            if jets.sum() > SAMPLE_JETS
            else np.ones(len(jets))
        )


@dataclass
class PairSample:
    """Pairs gathered in the order of the input."""

    parts: list[Pairs] = field(default_factory=list)

    def __add__(self, other: "PairSample") -> "PairSample":
        return PairSample(self.parts + other.parts)

    def pack(self) -> "PairSample":
        return self

    def add(self, packed: "PairSample") -> None:
        self.parts += packed.parts

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        columns = [part.columns() for part in self.parts]
        return {name: np.concatenate([own[name] for own in columns]) for name in columns[0]}

    def add_arrays(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self.parts.append(Pairs.from_columns(arrays))


@dataclass(frozen=True)
class SampleTaker:
    """The pass that gathers the sample."""

    selection: JetSelection
    shares: Floats

    def empty(self) -> PairSample:
        return PairSample()

    def prepare(self, pairs: Pairs) -> Pairs:
        return self.selection.select(pairs, self.shares)

    def add(self, prepared: Pairs, total: PairSample) -> None:
        total.parts.append(prepared)
