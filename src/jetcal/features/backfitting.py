"""Improving the surfaces in turn until none moves, and adding what the residuals ask for."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.surface import SurfaceGrid
from jetcal.features.influence import Influence
from jetcal.features.knots import choose_axis, intervals_for, with_knots_around
from jetcal.features.model import FitJets, JetMeasurement, ResponseModel, SurfaceMoments
from jetcal.features.residuals import Leftover, ResidualMaps, layout_for
from jetcal.features.term import BaseTerm, Term
from jetcal.response.estimators import estimator_named
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.regions import Regions

Measure = Callable[[str, JetMeasurement], Mapping[str, Floats]]
"""Makes one pass, under the given name."""

# The fit has settled once a sweep moves it by less than half of its error.
_SETTLED = 0.25
_MOST_SWEEPS = 8
# There is a warning if the last sweep moved it by more than two errors, or if the least slope
# holds up this share of the jets.
_STILL_MOVING, _NOTABLY_FLAT = 4.0, 0.02
# The median's influence finds the centre from anywhere, so these sweeps use it for any estimator.
# They are made at the start, and again whenever the surfaces have been given more room.
_OPENING_SWEEPS = 2
# A surface in two features has this share of the intervals that each would have alone.
_PAIR_COARSENESS = 5
# Bounds the time of a sweep and the size of an export. The strongest pairs are taken first.
MOST_PAIRS = 6
# The most intervals along a single feature and along each of a pair, and those of all regions
# together, which bounds the memory.
_MOST_INTERVALS, _MOST_IN_A_PAIR, _MOST_IN_ALL_REGIONS = 400, 44, 4000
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
        true_feature: TrueFeature | None = None,
    ) -> None:
        self.sample = sample
        self._true_names = (true_feature.name,) if true_feature else ()
        self._stand_in = true_feature.stand_in if true_feature else None
        self._jets_per_region = jets / regions.count
        self._regions = regions
        self._is_whole = bool(true_feature and true_feature.is_whole)
        self._positive = positive
        self._influence = Influence.of(estimator)
        self._median = Influence.of(estimator_named("median"))
        # The mode and the peak take no notice of jets that lie far from where they are expected.
        self._sees_far = math.isinf(estimator.window)
        start = float(min(sample.centre.min(), sample.argument.min())) / _MARGIN
        stop = max(sample.centre.max(), sample.argument.max()) * _MARGIN
        octaves = math.ceil(math.log2(stop / start))
        self._common = BaseTerm(SurfaceGrid(start, octaves), regions.count)
        self.terms: list[Term] = []
        self._leftovers: list[Leftover] = []
        self._far_leftovers: list[Leftover] = []
        self._passes = 0
        self._opening_sweeps = _OPENING_SWEEPS
        self._last_change = 0.0

    @property
    def _most_intervals(self) -> int:
        return max(min(_MOST_INTERVALS, _MOST_IN_ALL_REGIONS // self._regions.count), 1)

    def axis(self, name: str) -> FeatureAxis:
        intervals = min(intervals_for(self._jets_per_region, name), self._most_intervals)
        return choose_axis(name, self.sample.variables[name], intervals)

    def coarse_axis(self, name: str, coarseness: int) -> FeatureAxis:
        """For a surface in two variables."""
        intervals = min(intervals_for(self._jets_per_region), self._most_intervals) // coarseness
        return choose_axis(name, self.sample.variables[name], max(intervals, 2))

    def term(
        self,
        *axes: FeatureAxis,
        centred: Sequence[int] = (),
        with_width: bool = True,
        offset: float | None = None,
    ) -> Term:
        grid = SurfaceGrid(self._common.grid.start, self._common.grid.octaves, *axes)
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

    def model(self) -> ResponseModel:
        return ResponseModel(tuple(term.link() for term in (*self.terms, self._common)))

    def sweep(self, measure: Measure) -> bool:
        """Improve each term once, and return whether the fit has settled."""
        self._passes += 1
        is_opening = self._opening_sweeps > 0
        self._opening_sweeps -= is_opening
        influence = self._median if is_opening else self._influence
        change = 0.0
        for number, term in enumerate(self.terms):
            name = f"{' and '.join(term.grid.names)}, sweep {self._passes}"
            gathered = measure(name, SurfaceMoments(self.model(), number, influence))
            # The others' x is then not that of the innermost term, which finds their common part.
            is_apart = self._is_whole and not self._is_true(term)
            common = BaseTerm(self._common.grid, self._regions.count) if is_apart else self._common
            try:
                change += term.improve(gathered, influence, common, self._positive)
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
            if term.flat_share > _NOTABLY_FLAT and not self._is_true(term):
                found.append(
                    f"at a fixed {' and '.join(term.grid.names)}, reco hardly rises with truth for "
                    f"{term.flat_share:.0%} of the jets, which ruins their resolution; leave out "
                    "a feature that measures the jet's energy itself"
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
            log_x, log_size = (
                np.log(term.grid.positions[known]),
                np.log(size[known] / weights[known]),
            )
            return float(np.polyfit(log_x, log_size, 1, w=np.sqrt(size[known]))[0])

        self.terms.sort(key=lambda term: (self._is_true(term), growth(term)))

    def look_at_residuals(self, measure: Measure) -> list[Leftover]:
        """Search what the terms leave. Returns all that they could gain from following."""
        self._passes += 1
        names = [term.grid.first.name for term in self.terms if len(term.grid.names) == 1]
        maps = ResidualMaps(self.model(), layout_for(self.sample, names, self._regions))
        sums = measure(f"residuals, sweep {self._passes}", maps)
        self._leftovers = maps.leftovers(sums, self._influence)
        far = [] if self._sees_far else maps.leftovers(sums, self._median)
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
            values = self.sample.variables[name]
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
            elif term is not None and term.solutions:
                self.terms[self.terms.index(term)] = self._finer(term, leftover)
        self.terms.sort(key=self._is_true)
        if self.terms == before:
            return False
        self._opening_sweeps = 0 if self._sees_far else _OPENING_SWEEPS
        return True

    def follow_residuals(self, measure: Measure, rounds: int, sweeps: int = _MOST_SWEEPS) -> None:
        """Settle, and make room for what is left, until nothing is or the `rounds` are used up."""
        for rounds_left in reversed(range(rounds + 1)):
            self.settle(measure, sweeps + self._opening_sweeps)
            leftovers = self.look_at_residuals(measure)
            has_room = rounds_left and self.make_room_for(leftovers)
            if not has_room and self._last_change <= _STILL_MOVING:
                break

    def result(self, term: Term) -> tuple[Floats, Floats]:
        """As `Term.result`, with what the term was last seen to miss included in the errors."""
        coefficients, errors = term.result()
        missed = np.zeros_like(errors)
        for leftover in (*self._leftovers, *self._far_leftovers):
            if self._term_for(leftover) is term:
                missed = np.maximum(missed, leftover.on_coefficients(term.grid))
        return coefficients, np.hypot(errors, missed)
