"""Which surfaces a fit has and on what knots: it adds those that the residuals ask for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.findings import Finding
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.surface import SurfaceGrid
from jetcal.execution.engine import Engine
from jetcal.features.knots import choose_axis, intervals_for, with_knots_around
from jetcal.features.model import FitJets
from jetcal.features.residuals import Leftover, ResidualMaps, layout_for
from jetcal.features.sweeps import MOST_SWEEPS, NEARLY_SETTLED, Sweeps
from jetcal.features.term import BaseTerm, Term
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.regions import Regions

# There is a warning if the least slope holds up this share of the jets.
_NOTABLY_FLAT = 0.02
# A surface in two features has this share of the intervals that each would have alone.
_PAIR_COARSENESS = 5
# Bounds the time of a sweep and the size of an export. The strongest pairs are taken first.
MOST_PAIRS = 6
# The most intervals along a single feature and along each of a pair, and those of all regions
# together, which bounds the memory.
_MOST_INTERVALS = 400
_MOST_IN_A_PAIR = 44
_MOST_IN_ALL_REGIONS = 4000
# The surfaces reach this factor beyond the centres of the first fit, as features move the jets.
_MARGIN = 1.2


@dataclass(frozen=True)
class TrueFeature:
    """A true value that the response depends on, and that a calibration has to solve for.

    Its surface is the innermost, so that all others can be undone before that. Pairs with it are
    undone earlier too, so they may take a measured `stand_in`. A pair is only a small difference
    between two places, and then brings back next to nothing of the spectrum.

    A surface is usually a function of the centre of all jets. Where that centre hardly rises with
    truth, its knots are too few, so one that `is_whole` is a function of truth itself.
    """

    name: str
    stand_in: str | None = None
    is_whole: bool = False


class Backfit:
    """The fit of `terms`, outermost first, to so many `jets`, of which `sample` is a part."""

    def __init__(
        self,
        sample: FitJets,
        jets: float,
        regions: Regions,
        estimator: Estimator,
        positive: bool,
        engine: Engine,
        true_feature: TrueFeature | None = None,
    ) -> None:
        self._true_names = (true_feature.name,) if true_feature else ()
        self._stand_in = true_feature.stand_in if true_feature else None
        self._jets_per_region = jets / regions.count
        self._regions = regions
        self._is_whole = bool(true_feature and true_feature.is_whole)
        # The mode and the peak take no notice of jets that lie far from where they are expected.
        self._sees_far = math.isinf(estimator.window)
        start = float(min(sample.centre.min(), sample.argument.min())) / _MARGIN
        stop = max(sample.centre.max(), sample.argument.max()) * _MARGIN
        octaves = math.ceil(math.log2(stop / start))
        self._in_x = SurfaceGrid(start, octaves)
        innermost = BaseTerm(self._in_x, regions.count)
        self.sweeps = Sweeps(sample, innermost, estimator, positive, engine)
        self.terms: list[Term] = []
        self._leftovers: list[Leftover] = []
        self._far_leftovers: list[Leftover] = []

    @property
    def sample(self) -> FitJets:
        return self.sweeps.sample

    @property
    def _most_intervals(self) -> int:
        return max(min(_MOST_INTERVALS, _MOST_IN_ALL_REGIONS // self._regions.count), 1)

    def axis(self, name: str) -> FeatureAxis:
        intervals = min(intervals_for(self._jets_per_region, name), self._most_intervals)
        return choose_axis(name, self.sample.ascending(name), intervals)

    def coarse_axis(self, name: str, coarseness: int) -> FeatureAxis:
        """For a surface in two variables."""
        intervals = min(intervals_for(self._jets_per_region), self._most_intervals) // coarseness
        return choose_axis(name, self.sample.ascending(name), max(intervals, 2))

    def term(
        self,
        *axes: FeatureAxis,
        centred: Sequence[int] = (),
        with_width: bool = True,
        offset: float | None = None,
    ) -> Term:
        grid = SurfaceGrid(self._in_x.start, self._in_x.octaves, *axes)
        term = Term(grid, self._regions.count, centred, with_width, offset)
        if self._is_whole and self._is_true(term):
            term.shared = self._first_response(grid.positions) - 1
        return term

    def _first_response(self, truth: Floats) -> Floats:
        """That of the first fit, by region, and frozen beyond its range."""
        response = np.ones((self._regions.count, 1, 1, len(truth)))
        for region in np.unique(self.sample.region):
            jets = self.sample[self.sample.region == region]
            known, first = np.unique(jets.argument, return_index=True)
            response[region] = np.interp(truth, known, jets.centre[first] / known)
        return response

    def warnings(self) -> list[Finding]:
        found = self.sweeps.warnings(self.terms)
        for term in self.terms:
            if term.flat_share > _NOTABLY_FLAT and not self._is_true(term):
                found.append(
                    Finding(
                        "flat_response",
                        f"at a fixed {' and '.join(term.grid.names)}, reco hardly rises with "
                        f"truth for {term.flat_share:.0%} of the jets, which ruins their "
                        "resolution; leave out a feature that measures the jet's energy "
                        "itself",
                    )
                )
        for leftover in (*self._leftovers, *self._far_leftovers):
            found += leftover.miss_warnings(is_in_band=self._term_for(leftover) is not None)
        for leftover in self._leftovers:
            found += leftover.blind_spot_warnings()
        return found

    def _is_true(self, term: Term) -> bool:
        return term.grid.names == self._true_names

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
            log_x = np.log(term.grid.positions[known])
            log_size = np.log(size[known] / weights[known])
            return float(np.polyfit(log_x, log_size, 1, w=np.sqrt(size[known]))[0])

        self.terms.sort(key=lambda term: (self._is_true(term), growth(term)))

    def look_at_residuals(self) -> list[Leftover]:
        """A sweep that also searches what the terms leave. Returns all that is worth following."""
        names = [term.grid.first.name for term in self.terms if len(term.grid.names) == 1]
        maps = ResidualMaps(layout_for(self.sample, names, self._regions))
        sums = self.sweeps.sweep(self.terms, [maps])
        self._leftovers = maps.leftovers(sums, self.sweeps.influence)
        far = [] if self._sees_far else maps.leftovers(sums, self.sweeps.median)
        self._far_leftovers = [each.beyond_half_a_width() for each in far]
        return [each for each in (*self._leftovers, *self._far_leftovers) if each.strength > 0]

    def _names(self, leftover: Leftover) -> tuple[str, ...]:
        """The features of the surface that follows it."""
        names = leftover.features
        if len(names) < 2 or self._stand_in is None:
            return names
        return tuple(self._stand_in if name in self._true_names else name for name in names)

    def _term_for(self, leftover: Leftover) -> Term | None:
        return next((t for t in self.terms if t.grid.names == self._names(leftover)), None)

    def _finer(self, term: Term, leftover: Leftover) -> Term:
        """The term with knots around each miss; the same one if it has them already."""
        most = self._most_intervals
        if len(term.grid.names) == 2:
            most = min(_MOST_IN_A_PAIR, math.isqrt(_MOST_IN_ALL_REGIONS // self._regions.count))
        axes = list(term.grid.axes)
        for number, name in enumerate(term.grid.names):
            along = leftover.residuals.axes[number]
            misses = [ends for box in leftover.miss.boxes for ends in along.ranges(box[number + 1])]
            values = self.sample.ascending(name)
            axes[number] = with_knots_around(axes[number], misses, values, most)
        grown = any(a.intervals > b.intervals for a, b in zip(axes, term.grid.axes, strict=True))
        return term.on_axes(*axes) if grown else term

    def make_room_for(self, leftovers: Sequence[Leftover]) -> bool:
        """Add knots, and terms for pairs of features. Returns whether there was any to add."""
        before = list(self.terms)
        for leftover in leftovers:
            pairs = sum(len(term.grid.names) == 2 for term in self.terms)
            if (term := self._term_for(leftover)) is None and pairs < MOST_PAIRS:
                # Most pairs are smooth, so a new one has to show that it needs more knots.
                axes = (self.coarse_axis(name, _PAIR_COARSENESS) for name in self._names(leftover))
                self.terms.append(self.term(*axes, centred=(0, 1), with_width=False))
            elif term is not None and term.solvers:
                self.terms[self.terms.index(term)] = self._finer(term, leftover)
        self.terms.sort(key=self._is_true)
        if self.terms == before:
            return False
        if not self._sees_far:
            self.sweeps.open_again()
        return True

    def follow_residuals(self, rounds: int, sweeps: int = MOST_SWEEPS) -> None:
        """Settle, and make room for what is left, until nothing is or the `rounds` are used up."""
        for rounds_left in reversed(range(rounds + 1)):
            # It takes as many sweeps to come back from the median's centre as to go there.
            self.sweeps.settle(self.terms, sweeps + 2 * self.sweeps.opening, NEARLY_SETTLED)
            leftovers = self.look_at_residuals()
            has_room = rounds_left and self.make_room_for(leftovers)
            if not has_room and self.sweeps.way_to_go <= NEARLY_SETTLED:
                break

    def result(self, term: Term) -> tuple[Floats, Floats]:
        """As `Term.result`, with what the term was last seen to miss included in the errors."""
        coefficients, errors = term.result()
        missed = np.zeros_like(errors)
        for leftover in (*self._leftovers, *self._far_leftovers):
            if self._term_for(leftover) is term:
                missed = np.maximum(missed, leftover.on_coefficients(term.grid))
        return coefficients, np.hypot(errors, missed)
