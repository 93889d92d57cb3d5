"""Jets that are left out of every pass, because a threshold in a part of the detector biases them.

They are picked by their truth value and a feature, and never by their reco value, so the jets that
stay are unbiased.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jetcal.base.arrays import Bools, Floats
from jetcal.kernels.locate import Indices
from jetcal.response.pairs import CutFlow, Pairs, add_cutflow
from jetcal.response.regions import Regions

VETOED = "biased by a threshold in part of a feature"
"""Their fate in the cut flow."""


def locate_slices(slices: Regions, is_folded: bool, pairs: Pairs) -> Indices:
    name = slices.names[-1]
    folded = {name: np.abs(pairs.variables[name])} if is_folded else {}
    return slices.locate(pairs.variables | folded, len(pairs.truth))


@dataclass(frozen=True)
class Veto:
    """In each of `slices`, only truth values from `lowest` to below `highest` are kept.

    The slices are the study's regions, each divided along one variable, which comes last. If
    `is_folded`, that variable is taken without its sign.
    """

    slices: Regions
    lowest: Floats
    highest: Floats
    is_folded: bool

    def hits(self, pairs: Pairs) -> Bools:
        own = locate_slices(self.slices, self.is_folded, pairs)
        lowest = self.lowest.take(own, mode="clip")
        highest = self.highest.take(own, mode="clip")
        is_biased = (pairs.truth < lowest) | (pairs.truth >= highest)
        return np.asarray((own < self.slices.count) & is_biased)

    def apply(self, pairs: Pairs) -> Pairs:
        hits = self.hits(pairs)
        cutflow: CutFlow = {}
        add_cutflow(cutflow, pairs.cutflow)
        add_cutflow(cutflow, {"pairs": {VETOED: int((hits & ~np.isnan(pairs.reco)).sum())}})
        return replace(pairs.map_columns(lambda column: column[~hits]), cutflow=cutflow)


@dataclass(frozen=True)
class VetoedReader:
    """Gives the pairs of a task without those that any of `vetoes` hits."""

    read: Callable[[Any], Pairs]
    vetoes: tuple[Veto, ...]

    def __call__(self, task: Any) -> Pairs:
        pairs = self.read(task)
        for veto in self.vetoes:
            pairs = veto.apply(pairs)
        return pairs
