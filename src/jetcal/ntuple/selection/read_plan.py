"""Deciding, from a first look at the data, what each branch and each cut applies to."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Literal

from jetcal.base.errors import JetcalError
from jetcal.config.input_options import DEFAULT_MAX_DR, InputOptions
from jetcal.ntuple.chunks import SAMPLE_ENTRIES, entries_per_chunk
from jetcal.ntuple.expressions.nodes import (
    Branch,
    Call,
    NearestDistance,
    Node,
    OfJet,
    RecoElseTruth,
    Side,
    branches_in,
)
from jetcal.ntuple.formats.tree import Tree, dotted
from jetcal.ntuple.layouts.quantities import JetExpressions, Quantities
from jetcal.ntuple.layouts.skim_note import STORED_COLUMN, SkimNote
from jetcal.ntuple.selection.collection import Collection
from jetcal.ntuple.selection.reco_cuts import known_cuts, with_cut_value_stored
from jetcal.response.thresholds.known import KnownCuts

Level = Literal["event", "truth", "reco", "row", "pair"]
"""What a value belongs to. A "row" value exists for every truth jet, matched or not. A "pair" value
uses both jets, and exists only for matched ones."""


@dataclass(frozen=True)
class ReadPlan:
    """How to turn the columns of any chunk into pairs.

    Attributes
    ----------
    sides
        The kind of jet that each branch describes. Other branches describe the event.
    jagged
        Whether an entry is an event with lists of jets, as opposed to one jet.
    """

    options: InputOptions
    quantities: Quantities
    sides: dict[Branch, Side]
    jagged: bool
    skim: SkimNote | None
    chunk_entries: int

    def level(self, node: Node) -> Level:
        """Whether an expression has a value for each event, each jet or each pair."""
        match node:
            case Branch():
                return self.sides.get(node, "event")
            case OfJet(side, _):
                return side
            case RecoElseTruth():
                return "row"
            case Call(_, arguments) | NearestDistance(arguments, _):
                levels = {self.level(argument) for argument in arguments} - {"event"}
                if len(levels) > 1:
                    return "pair" if levels & {"reco", "pair"} else "row"
                return levels.pop() if levels else "event"
        return "event"

    def needs_match(self, node: Node) -> bool:
        return self.level(node) in ("reco", "pair")

    @property
    def known_cuts(self) -> KnownCuts:
        """The cuts on reco in the options, and for a skim also those that it was made with."""
        own = known_cuts(self.quantities, self.options)
        return own.combined_with(self.skim.known_cuts) if self.skim else own

    @property
    def counts_unmatched(self) -> bool:
        """Whether truth jets with no match are all there, with their weights."""
        stored = (
            self.skim.counts_unmatched if self.skim else self.quantities.matched and self.jagged
        )
        return stored and not self.needs_match(self.quantities.weight)


def _common_prefix_length(branch: Branch, jets: JetExpressions) -> int:
    """The most leading characters that its name shares with a branch of these jets."""
    letters = (map(str.__eq__, dotted(branch.name), dotted(own.name)) for own in jets.branches)
    return max(sum(takewhile(bool, agreeing)) for agreeing in letters)


def _side(branch: Branch, fitting: list[Side], quantities: Quantities) -> Side:
    """Whether a jagged branch describes truth or reco jets.

    The lengths of its lists decide, and its name does if both collections have those lengths.
    """
    if not fitting:
        raise JetcalError(
            f"the lists in branch {branch.name!r} go with neither the truth nor the reco jets; "
            f"pick an element, as in {branch.name}[0], or use count({branch.name})"
        )
    if len(fitting) == 1:
        return fitting[0]
    to_truth, to_reco = (
        _common_prefix_length(branch, quantities.truth),
        _common_prefix_length(branch, quantities.reco),
    )
    if to_truth == to_reco and quantities.matched:
        raise JetcalError(
            f"cannot tell whether branch {branch.name!r} describes truth or reco jets: there are "
            "as many of each, and its name is no closer to either"
        )
    return "truth" if to_truth > to_reco else "reco"


def make_read_plan(
    tree: Tree, options: InputOptions, quantities: Quantities, skim: SkimNote | None
) -> ReadPlan:
    """Make the plan from the first entries of a tree, and refuse options that cannot work."""
    entries = min(tree.entries, SAMPLE_ENTRIES)
    values = branches_in(quantities.truth.value, quantities.reco.value)
    # Directions belong to their jets by definition, and each branch read here delays the start.
    directions = {*quantities.truth.branches, *quantities.reco.branches} - set(values)
    sample = tree.read([b for b in quantities.branches if b not in directions], 0, entries)
    jets: dict[Side, JetExpressions] = {"truth": quantities.truth, "reco": quantities.reco}
    collections = {side: Collection(sample, entries, jet.value) for side, jet in jets.items()}
    jagged = collections["truth"].jagged
    if jagged != collections["reco"].jagged:
        raise JetcalError(
            f"of --truth {options.truth!r} and --reco {options.reco!r}, one has a list of jets "
            "per entry and the other a single value"
        )
    sides: dict[Branch, Side] = {}
    for branch in branches_in(*quantities.nodes, other_objects=False):
        listed = jagged if branch in directions else sample[branch].offsets is not None
        own = [side for side, jet in jets.items() if branch in jet.branches]
        if skim and dotted(branch.name) in (*skim.reco_columns, STORED_COLUMN):
            sides[branch] = "reco"
        elif listed and own:
            sides[branch] = own[-1]
        elif listed:
            fitting = [side for side in jets if collections[side].fits(sample[branch])]
            sides[branch] = _side(branch, fitting, quantities)
    plan = ReadPlan(options, quantities, sides, jagged, skim, entries_per_chunk(sample, entries))
    _refuse_unusable(plan, jets)
    return replace(plan, quantities=with_cut_value_stored(quantities, options, plan.needs_match))


def _refuse_unusable(plan: ReadPlan, jets: Mapping[Side, JetExpressions]) -> None:
    options, quantities = plan.options, plan.quantities
    for key in ("leading", "truth_isolation", "reco_isolation", "match_index"):
        if getattr(options, key) is not None and not plan.jagged:
            flag = f"--{key.replace('_', '-')}"
            raise JetcalError(f"{flag} needs the jets of an event in one entry, not flat rows")
    for side, jet in jets.items():
        if getattr(options, f"{side}_isolation") and not jet.directed:
            raise JetcalError(f"--{side}-isolation needs --{side}-eta and --{side}-phi")
    directed = all(jet.directed for jet in jets.values())
    if not (directed or options.dr) and options.max_dr != DEFAULT_MAX_DR:
        raise JetcalError(
            "--max-dr needs --truth-eta, --truth-phi, --reco-eta and --reco-phi, or for jets that "
            "are paired already their distance as --dr"
        )
    for side, node in (("truth", quantities.truth_selection), ("reco", quantities.reco_selection)):
        if node is not None and plan.jagged and plan.level(node) != side:
            raise JetcalError(f"--select-{side} must have one value for each {side} jet; use --cut")
    of_truth = quantities.stored and plan.level(quantities.stored) in ("truth", "row", "pair")
    if options.threshold_on and of_truth:
        raise JetcalError(f"--threshold-on {options.threshold_on!r} must describe the reco jets")
    if quantities.match_index and plan.level(quantities.match_index) not in jets:
        raise JetcalError(f"--match-index {options.match_index!r} must have one value per jet")
