"""The plan for reading a dataset: what each branch and each cut applies to.

It is made from the first entries of the first file, and every other file must fit it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from typing import Literal, NamedTuple

from jetcal.base.choices import UNITS_PER_GEV
from jetcal.base.errors import JetcalError
from jetcal.config.input_options import DEFAULT_MAX_DR, InputOptions
from jetcal.config.quantity import quantity_named
from jetcal.ntuple.collection import Collection
from jetcal.ntuple.expressions import (
    Branch,
    Call,
    Element,
    NearestDistance,
    Node,
    Number,
    OfJet,
    RecoElseTruth,
    Side,
    branches_in,
)
from jetcal.ntuple.formats import UnreadableError
from jetcal.ntuple.formats.tree import dotted
from jetcal.ntuple.joined_tree import JoinedTree
from jetcal.ntuple.quantities import (
    JetExpressions,
    Quantities,
    apply_preset,
    in_gev,
    names_a_pt,
    parse_quantities,
)
from jetcal.ntuple.skim_note import STORED_COLUMN, SkimNote
from jetcal.response.pairs import RECO_PT
from jetcal.response.thresholds.known import End, KnownCuts, PartialCut

Level = Literal["event", "truth", "reco", "row", "pair"]
"""What a value belongs to. A "row" value exists for every truth jet, matched or not. A "pair" value
uses both jets, and exists only for matched ones."""


@dataclass(frozen=True)
class Request:
    """The options as they were given, and the variables to read beside truth and reco.

    Attributes
    ----------
    variables
        Such as eta, abseta, pileup, a key of ``options.variable``, or a branch.
    if_known
        Further variables, which are left out if a file lacks them.
    """

    options: InputOptions
    variables: Sequence[str] = ()
    if_known: Sequence[str] = ()

    def parse(self, tree: JoinedTree) -> tuple[InputOptions, Quantities]:
        options = apply_preset(tree, self.options)
        return options, parse_quantities(tree, options, self.variables, self.if_known)


class _Model(NamedTuple):
    path: str
    branch_names: tuple[str, ...]
    request: Request


@dataclass(frozen=True)
class ReadPlan:
    """How to turn the columns of any chunk into pairs.

    Attributes
    ----------
    sides
        The kind of jet that each branch describes. Other branches describe the event.
    jagged
        Whether an entry is an event with lists of jets, as opposed to one jet.
    model
        The file that the plan was made from.
    """

    options: InputOptions
    quantities: Quantities
    sides: dict[Branch, Side]
    jagged: bool
    skim: SkimNote | None
    chunk_entries: int
    model: _Model

    def level(self, node: Node) -> Level:
        """Whether an expression has a value for each event, each jet or each pair."""
        match node:
            case Branch():
                return self.sides.get(node, "event")
            case OfJet(side, _):
                return side
            case Element(_, index):
                return self.level(index)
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
        own = _known_cuts(self.quantities, self.options)
        return own.combined_with(self.skim.known_cuts) if self.skim else own

    @property
    def counts_unmatched(self) -> bool:
        """Whether truth jets with no match are all there, with their weights."""
        stored = (
            self.skim.counts_unmatched if self.skim else self.quantities.matched and self.jagged
        )
        return stored and not self.needs_match(self.quantities.weight)

    def quantities_in(self, tree: JoinedTree, skim: SkimNote | None) -> Quantities:
        """The plan's, less the optional ones that a tree lacks. Raises if it differs otherwise."""
        planned = self.quantities
        both = f"{tree.path} and {self.model.path}"
        if skim != self.skim:
            raise JetcalError(f"{both} were not made in the same way")
        if tree.branch_names == self.model.branch_names:
            return planned
        options, own = self.model.request.parse(tree)
        own = _with_stored_pt_beside_mass(own, options)
        for key, value in options:
            if value != getattr(self.options, key):
                raise JetcalError(
                    f"{both} differ in layout: --{key.replace('_', '-')} would be {value} for one "
                    f"and {getattr(self.options, key)} for the other"
                )
        differing = {n for n, node in planned.variables.items() if own.variables.get(n) != node}
        if own != planned or differing - planned.optional:
            raise JetcalError(f"{both} were not made in the same way")
        if not all(tree.has(branch.name) for branch in branches_in(planned.stored)):
            # As for a skim of format 1 among newer ones: thresholds are then found without it.
            planned = replace(planned, stored=None, stored_name="")
        return planned.without(differing)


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
    to_truth = _common_prefix_length(branch, quantities.truth)
    to_reco = _common_prefix_length(branch, quantities.reco)
    if to_truth == to_reco and quantities.matched:
        raise JetcalError(
            f"cannot tell whether branch {branch.name!r} describes truth or reco jets: there are "
            "as many of each, and its name is no closer to either"
        )
    return "truth" if to_truth > to_reco else "reco"


def make_read_plan(tree: JoinedTree, request: Request, skim: SkimNote | None) -> ReadPlan:
    """Refuses options that cannot work. A variable that nobody asked for is left out instead."""
    options, quantities = request.parse(tree)
    plan_for = partial(_plan, tree, options, skim, _Model(tree.path, tree.branch_names, request))
    try:
        return plan_for(quantities)
    except UnreadableError:
        raise
    except JetcalError:
        unusable = []
    for name in quantities.optional:
        try:
            plan_for(quantities.without(quantities.optional - {name}))
        except JetcalError:
            unusable.append(name)
    return plan_for(quantities.without(unusable))


def _plan(
    tree: JoinedTree,
    options: InputOptions,
    skim: SkimNote | None,
    model: _Model,
    quantities: Quantities,
) -> ReadPlan:
    values = branches_in(quantities.truth.value, quantities.reco.value)
    # Directions belong to their jets by definition, and each branch read here delays the start.
    directions = {*quantities.truth.branches, *quantities.reco.branches} - set(values)
    sample = tree.sample(branch for branch in quantities.branches if branch not in directions)
    jets: dict[Side, JetExpressions] = {"truth": quantities.truth, "reco": quantities.reco}
    collections = {side: Collection(sample, tree.sampled, jet.value) for side, jet in jets.items()}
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
    plan = ReadPlan(options, quantities, sides, jagged, skim, tree.entries_per_chunk(sample), model)
    _refuse_unusable(plan, jets)
    quantities = _with_cut_value_stored(quantities, options, plan.needs_match)
    return replace(plan, quantities=_with_stored_pt_beside_mass(quantities, options))


def _refuse_unusable(plan: ReadPlan, jets: Mapping[Side, JetExpressions]) -> None:
    options = plan.options
    quantities = plan.quantities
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


def _number(node: Node) -> float | None:
    match node:
        case Number(value):
            return value
        case Call("negative", (Number(value),)):
            return -value
    return None


@dataclass(frozen=True)
class _Limit:
    """Jets are lost where `thing` lies beyond `value`; only some of them if it `is_partial`."""

    thing: Node
    side: End
    value: float
    is_partial: bool


def _limits_in(cut: Node, is_negated: bool = False, is_partial: bool = False) -> Iterator[_Limit]:
    """The comparisons of a quantity with a number, however they are joined."""
    match cut:
        case Call("not", (inner,)):
            yield from _limits_in(inner, not is_negated, is_partial)
        case Call("and" | "&" | "or" | "|" as operation, parts):
            needs_all = (operation in ("and", "&")) != is_negated
            for part in parts:
                yield from _limits_in(part, is_negated, is_partial or not needs_all)
        case Call("where", (_, *branches)):
            for part in branches:
                yield from _limits_in(part, is_negated, is_partial=True)
        case Call("<" | "<=" | ">" | ">=" as operation, (left, right)):
            larger, smaller = (left, right) if (">" in operation) != is_negated else (right, left)
            if (value := _number(smaller)) is not None:
                yield _Limit(larger, "low", value, is_partial)
            elif (value := _number(larger)) is not None:
                yield _Limit(smaller, "high", value, is_partial)


def _limits(quantities: Quantities) -> list[_Limit]:
    return [limit for _, cut in quantities.cuts for limit in _limits_in(cut)]


def _with_cut_value_stored(
    quantities: Quantities, options: InputOptions, is_of_reco: Callable[[Node], bool]
) -> Quantities:
    """If the user cuts on another pT of the reco jets, take that as the value with a threshold."""
    for limit in _limits(quantities) if options.threshold_on is None else ():
        thing = limit.thing
        if not (isinstance(thing, Branch) and is_of_reco(thing) and names_a_pt(thing.name)):
            continue
        if (value := in_gev(thing, options)) != quantities.reco.value:
            return replace(quantities, stored=value, stored_name=thing.name)
    return quantities


def _with_stored_pt_beside_mass(quantities: Quantities, options: InputOptions) -> Quantities:
    """A cut on pT is no threshold on the mass, so a study of that looks for it in its reco pT."""
    is_mass = (options.quantity or quantity_named(options.truth, options.reco)) == "mass"
    if not is_mass or quantities.stored is None or quantity_named(quantities.stored_name) == "mass":
        return quantities
    variables = dict(quantities.variables)
    if RECO_PT in variables:
        variables[RECO_PT] = quantities.stored
    return replace(quantities, variables=variables, stored=None, stored_name="")


def _known_cuts(quantities: Quantities, options: InputOptions) -> KnownCuts:
    """The tightest of the user's limits on the raw value and on the stored one."""
    known = KnownCuts(stored=quantities.stored_name)
    for limit in _limits(quantities):
        if isinstance(limit.thing, OfJet):  # The name `reco`, which is in GeV already.
            thing = limit.thing.value
            value = limit.value
        else:
            thing = in_gev(limit.thing, options)
            value = limit.value / UNITS_PER_GEV[options.unit or "GeV"]
        if thing not in (quantities.reco.value, quantities.stored):
            continue
        is_on_stored = thing != quantities.reco.value
        if limit.is_partial:
            own = KnownCuts(partial=(PartialCut(limit.side, value, is_on_stored),))
        else:
            own = KnownCuts.from_dict({"stored_" * is_on_stored + limit.side: value})
        known = own.combined_with(known)
    return known
