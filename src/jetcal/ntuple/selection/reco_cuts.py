"""What the user's cuts and the layout of an ntuple say about thresholds on the reco value."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from jetcal.base.units import UNITS_PER_GEV
from jetcal.config.input_options import InputOptions
from jetcal.ntuple.expressions.nodes import Branch, Call, Node, Number, OfJet
from jetcal.ntuple.layouts.quantities import Quantities, in_gev, names_a_pt
from jetcal.response.thresholds.known import End, KnownCuts, PartialCut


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


def with_cut_value_stored(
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


def known_cuts(quantities: Quantities, options: InputOptions) -> KnownCuts:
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
