"""The non-closure that is left, for the calibration to carry along.

It is the miss that `response.windows` finds in the closure tables and maps: nothing where they
show only noise, and the whole miss where they show one, however narrow.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.table import Table
from jetcal.calibration.chain import Chain
from jetcal.calibration.non_closure import NonClosure, NonClosureCurve
from jetcal.response.distributions import ratio
from jetcal.response.regions import value_inside
from jetcal.response.windows import Scores, Search
from jetcal.study.closure_maps import ClosureMap
from jetcal.study.closure_table import regions_in, usable_rows
from jetcal.study.feature_closure import final_stage

_EVERY_ETA = [-math.inf, math.inf]
# Rows of a table are sorted into bins of this width in ln x.
_TRUTH_BIN = 0.15
# Sizes are rounded to this many decimals, so that bins in eta with nothing to tell can be joined.
_DECIMALS = 4
# Even an exact closure is known no better than this.
_LEAST_ERROR = 1e-6


def _source(
    x: Floats, eta_edges: Sequence[float], is_absolute: bool, miss: Floats, jets: Floats
) -> NonClosure:
    """`miss` and `jets` run over x, eta and one more index, which is averaged in quadrature."""
    sizes = np.sqrt(ratio((jets * miss**2).sum(axis=2), jets.sum(axis=2)))
    # Where nothing was measured, the best guess is what the other bins in eta show.
    overall = np.sqrt(ratio((jets * miss**2).sum(axis=(1, 2)), jets.sum(axis=(1, 2))))
    curves = []
    for own in sizes.T:
        size = own if np.isfinite(own).any() else overall
        known = np.isfinite(size)
        curves.append(NonClosureCurve(x=x[known].tolist(), size=size[known].tolist()))
    return NonClosure(eta_edges=list(eta_edges), is_absolute=is_absolute, curves=curves)


def _of_rows(rows: Table, low: Floats, high: Floats, is_absolute: bool) -> NonClosure:
    """Each row lies between `low` and `high` in eta."""
    edges = np.union1d(low, high)
    in_eta = np.searchsorted(edges, low)
    in_x = np.unique(np.rint(np.log(rows["x"]) / _TRUTH_BIN), return_inverse=True)[1]
    # The regions that share a bin in eta, such as flavours, may miss in opposite directions.
    other = np.zeros(len(rows), np.intp)
    regions = regions_in(rows)[0]
    for number in np.unique(in_eta):
        other[in_eta == number] = np.unique(regions[in_eta == number], return_inverse=True)[1]
    precision = np.maximum(rows["closure_error"], _LEAST_ERROR) ** -2.0
    sums = np.zeros((2, in_x.max() + 1, len(edges) - 1, other.max() + 1))
    for table, values in zip(sums, ((rows["closure"] - 1) * precision, precision), strict=True):
        np.add.at(table, (in_x, in_eta, other), values)
    occupied = sums[1] > 0
    miss = Search(occupied, (False, False)).miss(Scores.of_measurements(*sums).shifted).mean
    x = np.exp(np.bincount(in_x, np.log(rows["x"])) / np.bincount(in_x))
    return _source(x, edges.tolist(), is_absolute, miss, 1.0 * occupied)


def _of_tables(chain: Chain, closure: Table, feature_closure: Table) -> list[NonClosure]:
    """By the calibration's own bins in eta. If it ignores eta, also by those of the check."""
    rows = closure.where(usable_rows(closure), estimator=chain.estimator.name)
    if not len(rows):
        return []
    for name in chain.last.variables:
        if chain.meaning_of(name) in ("eta", "abseta"):
            return [_of_rows(rows, rows[f"{name}_low"], rows[f"{name}_high"], name == "abseta")]
    unbounded = np.full(len(rows), np.inf)
    found = [_of_rows(rows, -unbounded, unbounded, is_absolute=False)]
    is_smooth = any(chain.meaning_of(name) in ("eta", "abseta") for name in chain.smooth_in)
    against = final_stage(feature_closure, chain.estimator.name)
    if len(against) and not is_smooth and len(own := against.where(variable="abseta", category="")):
        found.append(_of_rows(own, own["low"], own["high"], is_absolute=True))
    return found


def _of_map(chain: Chain, closure: ClosureMap) -> NonClosure:
    response = closure.response
    x = response.truth.edges[:-1] * np.sqrt(response.truth.edges[1:] / response.truth.edges[:-1])
    # Cells that negative weights have emptied still count a little, so that each bin has a size.
    jets = np.maximum(response.jets, 1e-9 * response.search.occupied)
    arrays = (closure.miss(), jets)
    for number, axis in enumerate(response.axes, start=1):
        if chain.meaning_of(axis.name) in ("eta", "abseta"):
            # The last bin holds the jets with no eta, and the first and the next to last run on.
            by_eta = (np.moveaxis(each, number, 1)[:, :-1] for each in arrays)
            miss, jets = (each.reshape(len(x), axis.size - 1, -1) for each in by_eta)
            if jets.any():
                edges = [-math.inf, *axis.edges.tolist(), math.inf]
                return _source(x, edges, axis.name == "abseta", miss, jets)
    miss, jets = (each.reshape(len(x), 1, -1) for each in arrays)
    return _source(x, _EVERY_ETA, False, miss, jets)


def _largest(sources: Sequence[NonClosure]) -> NonClosure:
    """The sources are views of one miss, so the sharpest counts and they do not add."""
    inner = [np.array(each.eta_edges[1:-1]) for each in sources]
    inner += [-edges for edges, each in zip(inner, sources, strict=True) if each.is_absolute]
    edges = np.unique(np.concatenate([_EVERY_ETA, *inner])).tolist()
    x = np.unique([float(f"{x:.3g}") for each in sources for c in each.curves for x in c.x])
    kept_edges: list[float] = []
    curves: list[NonClosureCurve] = []
    for low, high in itertools.pairwise(edges):
        sizes = np.max([each(value_inside(low, high), x) for each in sources], axis=0)
        sizes = sizes.round(_DECIMALS)
        # A point between two of the same size says nothing.
        is_level = np.pad(np.diff(sizes) == 0, 1)
        needed = ~(is_level[1:] & is_level[:-1])
        curve = NonClosureCurve(x=x[needed].tolist(), size=sizes[needed].tolist())
        if not curves or curve != curves[-1]:
            kept_edges.append(low)
            curves.append(curve)
    return NonClosure(eta_edges=[*kept_edges, math.inf], is_absolute=False, curves=curves)


def remaining_non_closure(
    chain: Chain, closure: Table, feature_closure: Table, maps: Sequence[ClosureMap]
) -> NonClosure:
    sources = _of_tables(chain, closure, feature_closure)
    sources += [_of_map(chain, each) for each in maps if each.estimator == chain.estimator]
    if not sources:
        nothing = NonClosureCurve(x=[1.0], size=[0.0])
        return NonClosure(eta_edges=_EVERY_ETA, is_absolute=False, curves=[nothing])
    return _largest(sources)
