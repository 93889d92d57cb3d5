"""Pieces of text that several warnings share."""

from collections.abc import Sequence

from jetcal.config.provenance import Provenance
from jetcal.response.regions import Regions

_NAMED = 3


def some_of(items: Sequence[str]) -> str:
    """The first few items, and how many more there are."""
    more = f" and {len(items) - _NAMED} more" if len(items) > _NAMED else ""
    return "; ".join(items[:_NAMED]) + more


def input_names(provenance: Provenance) -> str:
    return some_of(list(dict.fromkeys(item.path for item in provenance.inputs))) or "the sample"


def in_regions(regions: Regions, indices: Sequence[int]) -> str:
    """Such as `` in 2 of 41 regions (eta 0 to 1; eta 1 to 2)``; empty if there are no regions."""
    if not regions.names:
        return ""
    if len(indices) == regions.count:
        return f" in all {regions.count} regions" if regions.count > 2 else " in every region"
    names = some_of([regions[index].label for index in indices])
    return f" in {len(indices)} of {regions.count} regions ({names})"


def value_range(values: Sequence[float]) -> str:
    """``20``, or ``20 to 30`` if the values differ."""
    low = f"{min(values):.4g}"
    high = f"{max(values):.4g}"
    return low if low == high else f"{low} to {high}"


def truth_ranges(bins: Sequence[tuple[float, float]]) -> str:
    """Such as ``truth 10 to 30 and 50 to 60 GeV``, with bins that touch or overlap joined."""
    joined: list[list[float]] = []
    for low, high in sorted(bins):
        if joined and low <= joined[-1][1]:
            joined[-1][1] = max(joined[-1][1], high)
        else:
            joined.append([low, high])
    ranges = " and ".join(f"{low:.4g} to {high:.4g}" for low, high in joined[:_NAMED])
    more = f", and {len(joined) - _NAMED} more ranges" if len(joined) > _NAMED else ""
    return f"truth {ranges} GeV{more}"


def count_and_share(part: float, whole: float) -> str:
    return f"{part:,.0f} of {whole:,.0f} ({100 * part / max(whole, 1):.3g}%)"
