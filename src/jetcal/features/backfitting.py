"""Improving the surfaces in turn until none moves, and adding those that the residuals ask for."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.surface import SurfaceGrid
from jetcal.features.influence import Influence
from jetcal.features.interactions import PairResiduals
from jetcal.features.knots import choose_axis
from jetcal.features.model import FitJets, JetMeasurement, ResponseModel, SurfaceMoments
from jetcal.features.term import BaseTerm, Term
from jetcal.response.estimators import estimator_named
from jetcal.response.estimators.estimator import Estimator

Measure = Callable[[str, JetMeasurement], Mapping[str, Floats]]
"""Makes one pass, under the given name."""

# The fit has settled once a sweep moves it by less than half of its error.
_SETTLED = 0.25
_MOST_SWEEPS = 8
# There is a warning if the last sweep moved it by more than two errors, or if the least slope
# holds up this share of the jets.
_STILL_MOVING, _NOTABLY_FLAT = 4.0, 0.02
# The median's influence finds the centre from anywhere, so these sweeps use it for any estimator.
_OPENING_SWEEPS = 2
# A surface in two features has this share of the intervals that each would have alone.
_PAIR_COARSENESS = 5
# Bounds the time of a sweep and the size of an export. The strongest pairs are taken first.
MOST_PAIRS = 6
# The surfaces reach this factor beyond the centres of the first fit, as features move the jets.
_MARGIN = 1.2


class Backfit:
    """The fit of `terms`, outermost first, to the jets of which `sample` is a part."""

    def __init__(self, sample: FitJets, regions: int, estimator: Estimator, positive: bool) -> None:
        self._sample, self._regions, self._positive = sample, regions, positive
        self._influence = Influence.of(estimator)
        start = float(sample.centre.min()) / _MARGIN
        octaves = math.ceil(math.log2(sample.centre.max() * _MARGIN / start))
        self._common = BaseTerm(SurfaceGrid(start, octaves), regions)
        self.terms: list[Term] = []
        self._sweeps, self._last_change = 0, 0.0

    def axis(self, name: str, intervals: int) -> FeatureAxis:
        return choose_axis(name, self._sample.variables[name], intervals)

    def term(
        self, *axes: FeatureAxis, centred: Sequence[int] = (), with_width: bool = True
    ) -> Term:
        grid = SurfaceGrid(self._common.grid.start, self._common.grid.octaves, *axes)
        return Term(grid, self._regions, centred, with_width)

    def model(self) -> ResponseModel:
        return ResponseModel(tuple(term.link() for term in (*self.terms, self._common)))

    def sweep(self, measure: Measure) -> bool:
        """Improve each term once, and return whether the fit has settled."""
        self._sweeps += 1
        is_opening = self._sweeps <= _OPENING_SWEEPS
        influence = Influence.of(estimator_named("median")) if is_opening else self._influence
        change = 0.0
        for number, term in enumerate(self.terms):
            name = f"{' and '.join(term.grid.names)}, sweep {self._sweeps}"
            gathered = measure(name, SurfaceMoments(self.model(), number, influence))
            try:
                change += term.improve(gathered, influence, self._common, self._positive)
            except np.linalg.LinAlgError as error:
                raise JetcalError(
                    f"the fit in {name}, ran away. It does so when the same events are in the "
                    "sample many times, since their noise then looks like structure; use each once"
                ) from error
        freedom = sum(term.freedom for term in self.terms)
        self._last_change = change / (freedom + 1)
        return not is_opening and self._last_change < _SETTLED

    def settle(self, measure: Measure, most_sweeps: int = _MOST_SWEEPS) -> bool:
        return any(self.sweep(measure) for _ in range(most_sweeps))

    def warnings(self) -> list[str]:
        found = []
        if self._last_change > _STILL_MOVING:
            names = dict.fromkeys(name for term in self.terms for name in term.grid.names)
            found.append(
                f"the fit in {', '.join(names)} still moved by {math.sqrt(self._last_change):.2g} "
                "errors in its last sweep, so its band is too narrow; features that say nearly the "
                "same converge slowly, and events that are repeated not at all"
            )
        for term in self.terms:
            if term.flat_share > _NOTABLY_FLAT:
                found.append(
                    f"at a fixed {' and '.join(term.grid.names)}, reco hardly rises with truth for "
                    f"{term.flat_share:.0%} of the jets, which ruins their resolution; leave out "
                    "a feature that measures the jet's energy itself"
                )
        return found

    def put_offsets_first(self) -> None:
        """Order the terms by how little their effect grows with x.

        What is added to a jet, like pileup, has to come off before what multiplies it is undone.
        In the other order the offset would seem to depend on every other feature.
        """

        def growth(term: Term) -> float:
            weights = term.information.sum(axis=(0, 1, 2))
            size = (term.information * term.effect**2).sum(axis=(0, 1, 2))
            known = (weights > 0) & (size > 0)
            if known.sum() < 2:
                return 0.0
            log_x, log_size = (
                np.log(term.grid.positions[known]),
                np.log(size[known] / weights[known]),
            )
            return float(np.polyfit(log_x, log_size, 1, w=np.sqrt(size[known]))[0])

        self.terms.sort(key=growth)

    def add_interactions(self, measure: Measure, intervals: int) -> bool:
        """Add a term for each pair of features that needs one. Returns whether any did."""
        names = sorted(term.grid.first.name for term in self.terms if len(term.grid.names) == 1)
        present = [term.grid.names for term in self.terms if len(term.grid.names) == 2]
        if len(names) < 2 or len(present) >= min(MOST_PAIRS, math.comb(len(names), 2)):
            return False
        test = PairResiduals.of(self.model(), self._influence, names, self._sample)
        found = test.significant_pairs(measure(f"pairs of features, sweep {self._sweeps}", test))
        new = [pair for pair in found if pair not in present][: MOST_PAIRS - len(present)]
        for pair in new:
            axes = (self.axis(name, max(intervals // _PAIR_COARSENESS, 2)) for name in pair)
            self.terms.append(self.term(*axes, centred=(0, 1), with_width=False))
        return bool(new)
