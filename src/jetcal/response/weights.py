"""The part of the weights that depends on truth, which a calibration has no use for.

The distribution of reco at a fixed truth value does not depend on the truth spectrum; this is
the point of numerical inversion. Each weight is therefore divided by the mean weight at its truth
value before cells are pooled. What remains of the weights, such as their sign or their dependence
on pileup, still counts.
"""

from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Bools, Floats
from jetcal.kernels import fill
from jetcal.response.distributions import ratio

# A slice is 0.1% wide, so weights as steep as x^-20 spread by less than this inside one. Ignoring
# such a spread can move a centre by no more than this fraction of the resolution.
_LEVEL_SPREAD = 0.01
# A cell with few jets may look level by chance, so this share of all slices must be level too.
_LEVEL_SHARE = 0.9


@dataclass(frozen=True)
class TruthWeights:
    """The weights in each truth cell, over all regions, as `kernels.fill` sums them."""

    slices: Floats
    octaves: Floats

    @property
    def mean(self) -> Floats:
        """The mean size of a weight in each cell, and 1 in an empty one."""
        sums = self.slices.sum(axis=1)
        return np.nan_to_num(ratio(sums[:, fill.SLICE_ABS_W], sums[:, fill.SLICE_JETS]), nan=1)

    @property
    def of_truth_alone(self) -> Bools:
        """Cells in which jets of the same truth value have the same weight.

        Their weights can be dropped, which also takes out the spectrum's slope inside the cell.
        """
        jets, weight, _, squares = np.moveaxis(self.slices, -1, 0)
        level = (weight > 0) & (jets * squares <= (1 + _LEVEL_SPREAD**2) * weight**2)
        telling = jets > 1
        mostly_level = telling.any() and level[telling].mean() >= _LEVEL_SHARE
        return np.asarray((level | (jets == 0)).all(axis=1) & jets.any(axis=1) & mostly_level)

    def jets(self) -> tuple[Floats, Floats]:
        """Each cell's jets, and the effective number that the sizes of their weights leave."""
        jets, _, sizes, squares = self.slices.sum(axis=1).T
        return jets, np.where(self.of_truth_alone, jets, np.nan_to_num(ratio(sizes**2, squares)))

    @property
    def effective_share(self) -> Floats:
        """The effective jets of each cell over its jets, and 1 in an empty one."""
        jets, effective = self.jets()
        return np.where(effective > 0, ratio(effective, jets), 1)

    def effective_jets_without_heaviest(self, share: float) -> Floats:
        """About what each cell would have left without its heaviest `share`; 0 if unknown."""
        if self.octaves.sum() < self.slices[..., fill.SLICE_JETS].sum():  # From format 1.
            return np.zeros(len(self.octaves))
        from_top = np.cumsum(self.octaves[:, ::-1], axis=1)[:, ::-1]
        kept = np.clip(from_top - share * from_top[:, :1], 0, self.octaves)
        sizes = 2.0 ** (np.arange(fill.OCTAVES) - fill.OCTAVES // 2)
        return np.nan_to_num(ratio((kept @ sizes) ** 2, kept @ sizes**2))
