"""Bins in signed eta, for tables and formats that cannot be smooth in it."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.chain import Chain
from jetcal.response.regions import Regions

ALL_ETA = 99.0

_SCAN_POINTS = 2000


def is_eta(chain: Chain, variable: str) -> bool:
    return chain.meaning_of(variable) in ("eta", "abseta")


def variables_at(chain: Chain, jets: int, **values: Floats | float) -> dict[str, Floats]:
    """The chain's variables for jets that all have these values of eta, phi or rho."""
    values["abseta"] = np.abs(values["eta"])
    meanings = {name: chain.meaning_of(name) for name in chain.variables}
    return {
        name: np.full(jets, values[own], np.float64)
        for name, own in meanings.items()
        if own in values
    }


def mirrored(edge: float) -> float:
    """|eta| on an edge belongs to the outer bin, so a jet exactly at -edge must stay outside."""
    on_a_float = edge > 0 and float(np.float32(edge)) == edge
    return float(np.nextafter(np.float32(-edge), np.float32(0))) if on_a_float else -edge + 0.0


def signed_edges(edges: Iterable[float], is_absolute: bool) -> list[float]:
    """Finite edges in eta, from those in eta or in |eta|."""
    finite = np.clip(list(edges), -ALL_ETA, ALL_ETA).tolist()
    return sorted({*finite, *(map(mirrored, finite) if is_absolute else ())})


def binned_eta_edges(chain: Chain) -> list[float]:
    """The edges in eta of all `by` bins of the chain, where it jumps."""
    edges: set[float] = set()
    for step in chain.steps:
        regions = getattr(step, "served_regions", Regions())
        for name, own in zip(regions.names, regions.edges, strict=True):
            if is_eta(chain, name):
                edges.update(signed_edges(own, name == "abseta"))
    return sorted(edges)


def smooth_eta_knots(chain: Chain) -> list[float]:
    """The knots in eta of all surfaces of the chain, beyond which it is constant."""
    knots: set[float] = set()
    for axis in (axis for step in chain.earlier for axis in step.axes):
        if is_eta(chain, axis.name):
            knots.update(signed_edges(axis.breaks, axis.name == "abseta"))
    return sorted(knots)


def all_eta(*edge_lists: Iterable[float]) -> list[float]:
    """The edges of all lists, distinct in single precision, and covering every eta."""
    edges = np.array(sorted({-ALL_ETA, ALL_ETA}.union(*edge_lists)))
    return list(edges[np.unique(edges.astype(np.float32), return_index=True)[1]].tolist())


def edges_at_equal_change(
    function: Callable[[Floats], Floats], ends: Sequence[float], change_per_bin: float, most: int
) -> list[float]:
    """Bins for a smooth function, narrow where it changes fast. Half of a bin's change is lost.

    `function` gives a row for each of several jets, of which the one that changes most counts.
    """
    scan = np.linspace(ends[0], ends[-1], _SCAN_POINTS)
    steps = np.nan_to_num(np.abs(np.diff(function(scan)))).max(axis=0)
    change = np.append(0, np.cumsum(steps))
    bins = int(np.clip(math.ceil(change[-1] / change_per_bin), 1, most))
    edges = np.interp(np.linspace(0, change[-1], bins + 1), change, scan)
    return list(np.unique([*edges.round(4), ends[0], ends[-1]]).tolist())


def bin_middles(edges: Sequence[float]) -> list[float]:
    """A bin that runs to the end of eta is represented by a value just inside its other edge."""
    middles = [(low + high) / 2 for low, high in itertools.pairwise(edges)]
    if len(edges) > 2:
        middles[0] = edges[1] - 1e-3 if edges[0] == -ALL_ETA else middles[0]
        middles[-1] = edges[-2] + 1e-3 if edges[-1] == ALL_ETA else middles[-1]
    return middles
