"""Pairs of features whose effects do not simply follow one another.

The offset from pileup, for one, may depend on eta. Such a pair leaves a pattern in the residuals,
and gets a surface of its own.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from scipy.special import chdtrc

from jetcal.base.arrays import Floats
from jetcal.features.influence import Influence
from jetcal.features.model import FitJets, ResponseModel
from jetcal.kernels.surface_moments import add_pair_residuals
from jetcal.response.distributions import ratio

_TRUTH_CLASSES, _FEATURE_CLASSES = 4, 8
# A pattern is sought among its smoothest cosine terms first, up to each of these orders.
_ORDERS = (1, 2, 4, 7)
# The chance that any pair gets a surface which it does not need. That would cost little.
_FALSE_ALARM = 0.01


@dataclass(frozen=True)
class PairResiduals:
    """Sums the residuals in classes of the truth value and of every two features.

    `edges` holds the inner edges of the classes, first for `FitJets.centre` under the name "".
    """

    model: ResponseModel
    influence: Influence
    edges: dict[str, Floats]

    @classmethod
    def of(
        cls, model: ResponseModel, influence: Influence, names: Sequence[str], sample: FitJets
    ) -> "PairResiduals":
        def inner_edges(values: Floats, classes: int) -> Floats:
            values = values[np.isfinite(values)]
            return np.quantile(values if len(values) else 0.0, np.arange(1, classes) / classes)

        edges = {name: inner_edges(sample.variables[name], _FEATURE_CLASSES) for name in names}
        return cls(model, influence, {"": inner_edges(sample.centre, _TRUTH_CLASSES), **edges})

    def empty(self) -> dict[str, Floats]:
        features, regions = len(self.edges) - 1, self.model.regions
        classes = (regions * _TRUTH_CLASSES, _FEATURE_CLASSES, _FEATURE_CLASSES)
        return {"residuals": np.zeros((features, features, *classes, 2))}

    def add(self, jets: FitJets, sums: dict[str, Floats]) -> None:
        for block in jets.blocks:
            found, columns = self.model.residuals(block), {"": block.centre, **block.variables}
            classes = np.array(
                [np.searchsorted(e, columns[n]) for n, e in self.edges.items()], np.int32
            )
            classes[0] += _TRUTH_CLASSES * block.region
            add_pair_residuals(
                self.influence.table, classes, found.weight, found.pull, sums["residuals"]
            )

    def significant_pairs(self, sums: Mapping[str, Floats]) -> list[tuple[str, str]]:
        """The pairs with a pattern, the strongest first."""
        names, excess = list(self.edges)[1:], {}
        pairs = list(itertools.combinations(range(len(names)), 2))
        for a, b in pairs:
            scores, squares = np.moveaxis(sums["residuals"][a, b], -1, 0)
            pulls = np.nan_to_num(ratio(scores, np.sqrt(squares)))
            pulls = pulls.reshape(-1, _TRUTH_CLASSES, _FEATURE_CLASSES, _FEATURE_CLASSES)
            terms = scipy.fft.dctn(pulls, axes=(1, 2, 3), norm="ortho")
            for order in _ORDERS:
                own = terms[:, : order + 1, 1 : order + 1, 1 : order + 1]
                chi2 = float((own**2).sum())
                if chdtrc(own.size, chi2) < _FALSE_ALARM / len(pairs) / len(_ORDERS):
                    excess[names[a], names[b]] = chi2 - own.size
        return sorted(excess, key=lambda pair: -excess[pair])
