"""What the user's cuts and the layout of an ntuple say about thresholds on the reco value."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from jetcal.base.units import UNITS_PER_GEV
from jetcal.config.input_options import InputOptions
from jetcal.ntuple.expressions.nodes import Branch, Call, Node, Number, OfJet
from jetcal.ntuple.layouts.quantities import Quantities, in_gev, names_a_pt
from jetcal.response.thresholds.known import KnownCuts


def _number(node: Node) -> float | None:
    match node:
        case Number(value):
            return value
        case Call("negative", (Number(value),)):
            return -value
    return None


def _limits(quantities: Quantities) -> Iterator[tuple[Node, str, float]]:
    """Each cut that compares a quantity with a number, as (quantity, "low" or "high", number)."""
    for _, cut in quantities.cuts:
        if isinstance(cut, Call) and cut.operation in ("<", "<=", ">", ">="):
            left, right = cut.arguments
            sides = ("low", "high") if ">" in cut.operation else ("high", "low")
            for thing, other, side in zip((left, right), (right, left), sides, strict=True):
                if (value := _number(other)) is not None:
                    yield thing, side, value


def with_cut_value_stored(
    quantities: Quantities, options: InputOptions, is_of_reco: Callable[[Node], bool]
) -> Quantities:
    """If the user cuts on another pT of the reco jets, take that as the value with a threshold."""
    for thing, _, _ in _limits(quantities) if options.threshold_on is None else ():
        if not (isinstance(thing, Branch) and is_of_reco(thing) and names_a_pt(thing.name)):
            continue
        if (value := in_gev(thing, options)) != quantities.reco.value:
            return replace(quantities, stored=value, stored_name=thing.name)
    return quantities


def known_cuts(quantities: Quantities, options: InputOptions) -> KnownCuts:
    """The tightest of the user's limits on the raw value and on the stored one."""
    found: dict[str, float] = {}
    for thing, side, value in _limits(quantities):
        if isinstance(thing, OfJet):  # The name `reco`, which is in GeV already.
            thing = thing.value
        else:
            thing, value = in_gev(thing, options), value / UNITS_PER_GEV[options.unit or "GeV"]
        if thing in (quantities.reco.value, quantities.stored):
            key = side if thing == quantities.reco.value else f"stored_{side}"
            found[key] = (max if side == "low" else min)(value, found.get(key, value))
    return KnownCuts(stored=quantities.stored_name, **found)
