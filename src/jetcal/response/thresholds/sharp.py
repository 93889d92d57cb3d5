"""Thresholds that are known, or that show as a sharp edge in the raw or the stored value."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betainc, ndtr

from jetcal.base.arrays import Bools, Floats
from jetcal.kernels.spectrum import EDGES
from jetcal.response.grouping import group_cells
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.thresholds.edges import find_pile, find_step
from jetcal.response.thresholds.known import End, KnownCuts, PartialCut
from jetcal.response.thresholds.tails import effect_of_cut
from jetcal.response.thresholds.threshold import Threshold

ENDS: tuple[End, End] = ("low", "high")

# The chance of a false edge in a whole sample. A stored value nearly always has one, so even
# a few dozen jets may say where.
_FALSE_ALARM = 1e-3
_FALSE_ALARM_IF_STORED = 0.1
# The jets within this fraction of a stored edge show the raw values that it stands for, if there
# are enough of them in a region to give a spread.
_NEAR_EDGE = 0.25
_NEAR_EDGE_JETS = 10
_FEWEST_JETS_FOR_WIDTH = 30
_PLENTY_FOR_WIDTH = 100
# A cut on a part of the jets shows as a drop between two windows of this fraction of its value.
_DROP_WINDOW = 0.1
_DROP_CHANCE = 1e-3


@dataclass(frozen=True)
class Edge:
    """The end of the raw values at `value`, or jet by jet at `value` ± `spread`."""

    side: End
    value: float
    cause: str
    spread: float = 0.0
    piled: bool = False
    is_known: bool = False

    def threshold(self, histogram: ResponseHistogram, region: int) -> Threshold:
        inwards = self.spread if self.side == "low" else -self.spread
        cells = histogram.unweighted_cells(region)
        edges = np.array(histogram.binning.edges)
        effect = effect_of_cut(cells, edges, self.side, self.value, self.spread, self.piled)
        effect = replace(effect, jets=effect.jets * histogram.truth_weights().effective_share)
        clear = self.value + 2 * inwards
        return Threshold(self.side, self.value, clear, self.cause, effect, self.is_known)


def _resolution(histogram: ResponseHistogram) -> Callable[[float], float]:
    """The width of reco at a fixed truth value, by the reco value around which it is measured."""
    cells = histogram.unweighted_cells(histogram.binning.regions.everything().members)
    rows = cells.pooled(
        group_cells(cells, (0, len(cells)), _FEWEST_JETS_FOR_WIDTH, _PLENTY_FOR_WIDTH)
    )
    quantiles = rows.quantiles(ndtr(np.array([-1.0, 0.0, 1.0]))) * rows.mean_truth[:, None]
    low, median, high = quantiles[np.isfinite(quantiles).all(axis=1)].T
    if not len(median):
        return lambda _: 0.0
    # Both only grow with truth, except where an upper cut squeezes them.
    median, width = np.maximum.accumulate([median, (high - low) / 2], axis=1)
    return lambda y: float(np.interp(y, median, width))


def _jets_beyond(spectra: Floats, side: End, value: float) -> Floats:
    """For each region, the jets in the bins beyond the one that holds `value`."""
    if side == "low":
        return np.asarray(spectra[:, : np.searchsorted(EDGES, value, "right")].sum(axis=1))
    return np.asarray(spectra[:, np.searchsorted(EDGES, value, "right") + 1 :].sum(axis=1))


def _innermost(spectra: Floats, side: End, edges: list[Edge]) -> dict[int, Edge]:
    """For each region the tightest edge that none of its jets contradicts.

    A sparse region thus gets the edge that its neighbours show, and a well-filled one without
    that cut does not.
    """
    outermost_first = sorted(set(edges), key=lambda edge: edge.value, reverse=side == "high")
    return {
        region: edge
        for edge in outermost_first
        for region in np.flatnonzero(_jets_beyond(spectra, side, edge.value) == 0).tolist()
    }


def _edges_in(
    histogram: ResponseHistogram, spectra: Floats, side: End, chance: float, name: str
) -> list[Edge]:
    """The edges that any group of neighbouring regions shows."""
    resolution = _resolution(histogram)
    edges = []
    groups = list(histogram.binning.regions.everything().with_all_parts())
    for group in groups:
        spectrum = spectra[group.members].sum(axis=0)
        if side == "high" and (value := find_pile(spectrum, resolution)) is not None:
            edges.append(Edge(side, value, f"{name} saturates", piled=True))
        elif (value := find_step(spectrum, side, resolution, chance / len(groups))) is not None:
            edges.append(Edge(side, value, f"{name} is cut off"))
    return edges


def raw_edges(histogram: ResponseHistogram) -> Iterator[tuple[int, Edge]]:
    """Regions with an edge in the spectrum of the raw value itself."""
    spectra = histogram.spectrum
    # A quantity that cannot be negative ends at zero by itself.
    lowest = _resolution(histogram)(0) / 2
    for side in ENDS:
        edges = _edges_in(histogram, spectra, side, _FALSE_ALARM, "the reco spectrum")
        yield from _innermost(spectra, side, [e for e in edges if e.value > lowest]).items()


def _in_raw_terms(edge: Edge, stored: Floats, region: int) -> Edge | None:
    """Each jet's raw threshold is the stored edge times its own ratio of raw to stored."""
    factor = 1 + _NEAR_EDGE if edge.side == "low" else 1 - _NEAR_EDGE
    first, last = np.searchsorted(EDGES, sorted([edge.value, edge.value * factor]))
    near = stored[:, first : last + 1].sum(axis=1)
    jets, total, squares = near[region] if near[region, 0] >= _NEAR_EDGE_JETS else near.sum(axis=0)
    if not jets:
        return None
    spread = np.sqrt(max(squares / jets - (total / jets) ** 2, 0))
    return replace(edge, value=edge.value * total / jets, spread=float(edge.value * spread))


def stored_edges(histogram: ResponseHistogram, known: KnownCuts) -> Iterator[tuple[int, Edge]]:
    """Regions with an edge in the value that the ntuple's jets were cut on."""
    if (stored := histogram.stored_spectrum) is None:
        return
    for side, given in zip(ENDS, (known.stored_low, known.stored_high), strict=True):
        chance = _FALSE_ALARM_IF_STORED if side == "low" else _FALSE_ALARM
        edges = _edges_in(histogram, stored[..., 0], side, chance, known.stored)
        if given is not None:
            edges.append(Edge(side, given, f"{known.stored} is cut off"))
        for region, edge in _innermost(stored[..., 0], side, edges).items():
            named = replace(edge, cause=f"{edge.cause} at {edge.value:.3g} GeV", is_known=True)
            if raw := _in_raw_terms(named, stored, region):
                yield region, raw


def _spectra_for(histogram: ResponseHistogram, cut: PartialCut) -> Floats:
    stored = histogram.stored_spectrum
    return stored[..., 0] if cut.is_on_stored and stored is not None else histogram.spectrum


def regions_with_a_drop(histogram: ResponseHistogram, cut: PartialCut) -> Bools:
    """Which regions have clearly fewer jets just beyond the cut than just inside it."""
    spectra = _spectra_for(histogram, cut)
    at_cut = int(np.searchsorted(EDGES, cut.value, "right"))
    window = at_cut - int(np.searchsorted(EDGES, cut.value * (1 - _DROP_WINDOW), "right"))
    below = spectra[:, at_cut - window : at_cut].sum(axis=1)
    above = spectra[:, at_cut + 1 : at_cut + 1 + window].sum(axis=1)
    inside, beyond = (above, below) if cut.side == "low" else (below, above)
    return np.asarray(betainc(np.maximum(inside, 1), beyond + 1, 0.5) < _DROP_CHANCE)


def partial_edges(histogram: ResponseHistogram, known: KnownCuts) -> Iterator[tuple[int, Edge]]:
    """Regions that a cut on a part of the jets acts in: all, unless the jets show which."""
    for cut in known.partial:
        drops = regions_with_a_drop(histogram, cut)
        none_beyond = _jets_beyond(_spectra_for(histogram, cut), cut.side, cut.value) == 0
        name = known.stored if cut.is_on_stored else "reco"
        cause = f"from the cut on {name} for some of the jets"
        edge = Edge(cut.side, cut.value, cause, is_known=True)
        for region in np.flatnonzero(drops | none_beyond | ~drops.any()).tolist():
            if not cut.is_on_stored:
                yield region, edge
            elif (stored := histogram.stored_spectrum) is not None and (
                raw := _in_raw_terms(edge, stored, region)
            ):
                yield region, raw


def given_edge(histogram: ResponseHistogram, region: int, value: float) -> Edge:
    """The threshold that the user named. Jets below it show how far from sharp it is."""
    spectrum = histogram.spectrum[region, : np.searchsorted(EDGES, value, "right")]
    shortfall = value - EDGES[: len(spectrum)]
    spread = np.sqrt(spectrum @ shortfall**2 / spectrum.sum()) if spectrum.any() else 0
    return Edge("low", value, "given as reco_threshold", float(spread), is_known=True)
