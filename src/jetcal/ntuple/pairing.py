"""From the columns of one chunk to its selected pairs, with every jet accounted for."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Bools, Floats
from jetcal.base.errors import JetcalError
from jetcal.kernels.jagged import fill_ranks, gather
from jetcal.ntuple.collection import Collection
from jetcal.ntuple.expressions import (
    Branch,
    Call,
    Node,
    Number,
    RecoElseTruth,
    Values,
    apply_operation,
    as_condition,
)
from jetcal.ntuple.formats.tree import Column
from jetcal.ntuple.matching import (
    Directions,
    Matches,
    check_multiplicity,
    crowded,
    kernel_floats,
    match_by_distance,
    match_by_index,
)
from jetcal.ntuple.quantities import JetExpressions
from jetcal.ntuple.read_plan import Level, ReadPlan
from jetcal.response.pairs import Pairs


class _Survivors:
    """The objects that have passed all cuts so far, and the cut flow of the others."""

    def __init__(self, size: int) -> None:
        self.alive = np.ones(size, np.bool_)
        self.remaining = size
        self.fates: dict[str, int] = {}

    def keep(self, passing: Bools | bool, otherwise: str | None) -> None:
        """Drop the objects that are not `passing`, and count them under `otherwise`."""
        if passing is not True:
            self.alive &= passing
        before = self.remaining
        self.remaining = int(np.count_nonzero(self.alive))
        if otherwise is not None:
            self.fates[otherwise] = self.fates.get(otherwise, 0) + before - self.remaining


def _finite(collection: Collection, jets: JetExpressions) -> Bools:
    finite = np.isfinite(collection.floats(jets.value))
    if jets.eta is not None and jets.phi is not None:
        finite &= np.isfinite(collection.angles(jets.eta))
        finite &= np.isfinite(collection.angles(jets.phi))
    return finite


def _selected(collection: Collection, selection: Node | None) -> Bools | bool:
    return True if selection is None else as_condition(collection.values(selection))


def _directions(collection: Collection, jets: JetExpressions, known: bool = True) -> Directions:
    angles = (node if node and known else Number(0.0) for node in (jets.eta, jets.phi))
    return Directions(collection.offsets, *map(collection.angles, angles))


class _Pairing:
    """Jets are matched before any cut, so that a cut never hands a jet to another partner."""

    def __init__(self, plan: ReadPlan, columns: Mapping[Branch, Column], entries: int) -> None:
        self.plan = plan
        self.options = plan.options
        self.wanted = plan.quantities
        self.events = Collection(columns, entries)
        self.truth = Collection(columns, entries, self.wanted.truth.value)
        self.reco = Collection(columns, entries, self.wanted.reco.value)
        if plan.jagged != self.truth.jagged or plan.jagged != self.reco.jagged:
            raise JetcalError("some files have lists of jets and others one jet per entry")
        self.truth_value = self.truth.floats(self.wanted.truth.value)
        self.truth_finite = _finite(self.truth, self.wanted.truth)
        self.truth_positive = self.truth_value > 0
        self.truth_selected = _selected(self.truth, self.wanted.truth_selection)
        self.reco_selected = _selected(self.reco, self.wanted.reco_selection)
        self.matches = self._match()
        self.has_match = self.matches.reco_of_truth >= 0

    def _truth_directions(self, known: bool = True) -> Directions:
        """The directions of the truth jets, with NaN for padding so that it matches nothing."""
        directions = _directions(self.truth, self.wanted.truth, known)
        usable = self.truth_finite & self.truth_positive & self.truth_selected
        if usable.all():
            return directions
        return directions._replace(eta=np.where(usable, directions.eta, np.nan))

    def _reco_directions(self, known: bool = True) -> Directions:
        directions = _directions(self.reco, self.wanted.reco, known)
        if self.reco_selected is True:
            return directions
        return directions._replace(eta=np.where(self.reco_selected, directions.eta, np.nan))

    def _match(self) -> Matches:
        wanted = self.wanted
        max_dr = self.options.max_dr
        if not wanted.matched:
            return self._stored_pairs()
        known = wanted.truth.directed and wanted.reco.directed
        truth = self._truth_directions(known)
        reco = self._reco_directions(known)
        if wanted.match_index is None:
            return match_by_distance(truth, reco, max_dr)
        with_truth = self.plan.level(wanted.match_index) == "truth"
        index = (self.truth if with_truth else self.reco).floats(wanted.match_index)
        return match_by_index(truth, reco, index, max_dr, stored_with_truth=with_truth)

    def _stored_pairs(self) -> Matches:
        if not np.array_equal(self.truth.offsets, self.reco.offsets):
            raise JetcalError(
                f"branches {self.truth.name!r} and {self.reco.name!r} have lists of unequal "
                "length, so they are not paired; to match them, give --truth-eta, --truth-phi, "
                "--reco-eta and --reco-phi"
            )
        paired = self.truth_finite & self.truth_positive & self.truth_selected & self.reco_selected
        if self.plan.skim:
            paired &= self._reco_exists()
        partner = np.where(paired, np.arange(self.truth.size), -1)
        return Matches(partner, partner)

    def _reco_exists(self) -> Bools:
        """A skim marks a truth jet with no match by a reco value of NaN."""
        return ~np.isnan(self.reco.floats(self.wanted.reco.value))

    def _of_match(self, reco_values: Floats, fallback: Floats | float) -> Floats:
        out = np.full(self.truth.size, fallback)
        gather(reco_values, self.matches.reco_of_truth, out)
        return out

    def _per_row(self, node: Node) -> Values:
        """One value per truth jet. A value of the reco jet means nothing without a match."""
        level = self.plan.level(node)
        if level == "event":
            return self.truth.per_jet(self.events.values(node))
        if level == "truth":
            return self.truth.values(node)
        if isinstance(node, RecoElseTruth):
            return self._of_match(self.reco.floats(node.reco), self.truth.floats(node.truth))
        if isinstance(node, Call) and level != "reco":
            return apply_operation(node.operation, [self._per_row(part) for part in node.arguments])
        values = self.reco.values(node)
        matched = self._of_match(kernel_floats(values), np.nan)
        return matched == 1 if values.dtype == np.bool_ else matched

    def _floats_per_row(self, node: Node) -> Floats:
        level = self.plan.level(node)
        if level == "event":
            return self.truth.per_jet(self.events.floats(node))
        if level == "reco":
            return self._of_match(self.reco.floats(node), np.nan)
        values = kernel_floats(self._per_row(node))
        return np.where(self.has_match, values, np.nan) if level == "pair" else values

    def _cuts(self, *levels: Level) -> list[tuple[str, Node]]:
        cuts = self.wanted.cuts
        return [(f"cut {text}", node) for text, node in cuts if self.plan.level(node) in levels]

    def _select_events(self) -> _Survivors:
        tally = _Survivors(self.events.size)
        if self.plan.level(self.wanted.weight) == "event":
            tally.keep(np.isfinite(self.events.floats(self.wanted.weight)), "non-finite weight")
        for fate, node in self._cuts("event"):
            tally.keep(as_condition(self.events.values(node)), fate)
        return tally

    def _select_truth(self, tally: _Survivors) -> None:
        tally.keep(self.truth_finite, "non-finite")
        tally.keep(self.truth_positive, "not positive")
        if self.truth_selected is not True:
            tally.keep(self.truth_selected, "not selected")
        if self.wanted.ranking is not None and self.options.leading:
            check_multiplicity(self.truth.offsets)
            ranks = np.empty(self.truth.size, np.int64)
            values = self.truth.floats(self.wanted.ranking)
            counts = np.isfinite(values) & self.truth_selected
            fill_ranks(self.truth.offsets, np.where(counts, values, -np.inf), ranks)
            tally.keep(ranks < self.options.leading, "not leading")
        if min_dr := self.options.truth_isolation:
            tally.keep(~crowded(self._truth_directions(), min_dr), "not isolated")
        for fate, node in self._cuts("truth", "row"):
            tally.keep(as_condition(self._per_row(node)), fate)

    def _select_reco(self, reco: _Survivors, truth: _Survivors) -> None:
        """Apply the cuts on reco jets.

        The truth partner of a jet that fails is dropped too. If it stayed as unmatched, it would
        lower the matching efficiency.
        """
        tests = [("non-finite", _finite(self.reco, self.wanted.reco))]
        if self.reco_selected is not True:
            reco.keep(self.reco_selected, "not selected")
        if min_dr := self.options.reco_isolation:
            tests.append(("not isolated", ~crowded(self._reco_directions(), min_dr)))
        tests += [(fate, as_condition(self.reco.values(node))) for fate, node in self._cuts("reco")]
        for fate, passing in tests:
            reco.keep(passing, fate)
            spared = bool(passing.all()) or passing[self.matches.reco_of_truth] | ~self.has_match
            truth.keep(spared, f"reco jet: {fate}")
        for fate, node in self._cuts("pair"):
            truth.keep(as_condition(self._per_row(node)) | ~self.has_match, fate)

    def _event_numbers(self, first: int) -> NDArray[np.uint64]:
        node = self.wanted.event
        if node is None:
            numbers = np.arange(self.events.size, dtype=np.uint64) + np.uint64(first)
            return self.truth.per_jet(numbers)
        per_event = self.plan.level(node) == "event"
        numbers = (self.events if per_event else self.truth).values(node)
        if numbers.dtype.kind == "f":
            if not (np.abs(numbers) < 2.0**63).all() or (np.floor(numbers) != numbers).any():
                raise JetcalError(f"--event {self.options.event!r} must hold whole numbers")
            numbers = numbers.astype(np.int64)
        numbers = numbers.astype(np.uint64, copy=False)
        return self.truth.per_jet(numbers) if per_event else numbers

    def pairs(self, factor: float, first_event: int) -> Pairs:
        events = self._select_events()
        truth = _Survivors(self.truth.size)
        reco = _Survivors(self.reco.size)
        if self.plan.skim:
            reco.keep(self._reco_exists(), None)
        for tally, jets in ((truth, self.truth), (reco, self.reco)):
            tally.keep(
                events.remaining == self.events.size or jets.per_jet(events.alive), "event dropped"
            )
        self._select_truth(truth)
        self._select_reco(reco, truth)
        weight = self._floats_per_row(self.wanted.weight)
        if factor != 1:
            weight = apply_operation("*", [weight, np.asarray(factor)])
        truth.keep(np.isfinite(weight), "non-finite weight")

        paired = int(np.count_nonzero(truth.alive & self.has_match))
        reco.keep(self.matches.truth_of_reco >= 0, "unmatched")
        cutflow = {
            "events": {**events.fates, "selected": events.remaining},
            "truth jets": {**truth.fates, "unmatched": truth.remaining - paired, "paired": paired},
            "reco jets": {
                **reco.fates,
                "truth jet dropped": reco.remaining - paired,
                "paired": paired,
            },
        }
        rows = np.flatnonzero(truth.alive) if truth.remaining < self.truth.size else None

        def selected(values: Values) -> Values:
            values = values if rows is None else values.take(rows, mode="clip")
            return np.require(values, requirements=["C", "A", "W"])

        variables = self.wanted.variables
        stored = self.wanted.stored
        return Pairs(
            truth=selected(self.truth_value),
            reco=selected(self._of_match(self.reco.floats(self.wanted.reco.value), np.nan)),
            weight=selected(weight),
            event=selected(self._event_numbers(first_event)),
            variables={name: selected(self._floats_per_row(variables[name])) for name in variables},
            cutflow=cutflow,
            stored=None if stored is None else selected(self._floats_per_row(stored)),
        )


def make_pairs(
    plan: ReadPlan,
    columns: Mapping[Branch, Column],
    entries: int,
    factor: float = 1.0,
    first_event: int = 0,
) -> Pairs:
    """Match and select. Events are numbered from `first_event` if they store no number."""
    return _Pairing(plan, columns, entries).pairs(factor, first_event)
