"""Maps: small histograms of a response near 1, in fine cells of truth and one or two variables.

They add like all that a pass gathers, and give the `Scores` in which `response.windows` searches.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy  # Its parts load on first use, and `jetcal fill` needs none.

from jetcal.base.arrays import Bools, Floats, Variables, flat_floats
from jetcal.kernels.locate import Indices
from jetcal.kernels.profiles import fill_map
from jetcal.response.distributions import Distributions, ratio
from jetcal.response.regions import Regions
from jetcal.response.windows import Box, Scores, Search, sum_in_boxes

Influence = Callable[[Floats], Floats]
"""ψ(t): how a jet that lies t widths from the centre pulls on it."""

# Response bins are even in asinh((r - 1) / _SCALE). Each is then a third of its distance from 1
# wide, so they resolve any resolution from 2% up alike. The outer ones end at 1 ± 5.
_RESPONSE_BINS = 41
_SCALE = 0.02
_REACH = math.asinh(5 / 0.02)
_DEVIATIONS = _SCALE * np.sinh(np.linspace(-_REACH, _REACH, _RESPONSE_BINS + 1))
_LEAST_WIDTH = float(np.diff(_DEVIATIONS).min())
# ψ is tabulated at these pulls, which are dense near zero and reach any jet.
_PULLS = np.sinh(np.linspace(-8, 8, 4000))

FINE_BINS = 512
# The maps of pairs have up to this many bins each way, and this many cells for all pairs together.
_PAIR_BINS = 64
_PAIR_CELLS = 8200
_MOST_TRUTH_BINS = 8
# The far tail of a variable is always thin, so this share of the jets may be imprecise.
_MAY_BE_IMPRECISE = 0.002
_SHORTEST_PRECISE_RUN = 5
REGION = "region number"
"""The variable that holds the number of a jet's region."""


@dataclass(frozen=True, eq=False)
class MapAxis:
    """Bins between `edges`, with one below, one above, and then one for a missing value.

    A `periodic` axis spans one turn, and leaves those three empty. If the variable is a region's
    number, `regions` has their names.
    """

    name: str
    edges: Floats
    periodic: bool = False
    regions: Regions | None = None

    @classmethod
    def of_regions(cls, regions: Regions) -> "MapAxis":
        return cls(REGION, np.arange(regions.count + 1.0), regions=regions)

    @classmethod
    def of_truth(cls, low: float, high: float) -> "MapAxis":
        """Up to eight bins, each of at least a factor of two."""
        bins = int(np.clip(np.log2(high / low), 1, _MOST_TRUTH_BINS))
        return cls("truth", np.geomspace(low, high, bins + 1))

    @property
    def size(self) -> int:
        return len(self.edges) + 2

    def thinned(self, bins: int) -> "MapAxis":
        """The same axis with up to this many bins between the edges."""
        kept = np.unique(np.rint(np.linspace(0, len(self.edges) - 1, bins + 1)).astype(int))
        return replace(self, edges=self.edges[kept])

    @cached_property
    def _grid(self) -> Regions:
        return Regions.from_edges({"value": [-math.inf, *self.edges.tolist(), math.inf]})

    def bins(self, values: Floats) -> Indices:
        if self.periodic:
            with np.errstate(invalid="ignore"):
                values = self.edges[0] + (values - self.edges[0]) % np.ptp(self.edges)
        largest = np.finfo(np.float32).max
        found = self._grid.locate({"value": np.minimum(values, largest)}, len(values))
        return np.minimum(found, self.size - 1)

    def members_among(self, finer: "MapAxis") -> Floats:
        """A row for each bin, which is 1 for the bins of `finer` in it.

        The bins beyond the edges join the outer ones, since a few jets always stray there.
        """
        inner = np.searchsorted(self.edges[1:-1], [-np.inf, *finer.edges], "right") + 1
        return np.asarray(np.arange(self.size)[:, None] == [*inner, self.size - 1], np.float64)

    def ranges(self, chosen: Bools) -> list[tuple[float, float]]:
        """The ends of each run of chosen bins, without the one for a missing value."""
        changes = np.flatnonzero(np.diff(chosen[:-1], prepend=False, append=False))
        ends = np.array([-np.inf, *self.edges, np.inf])[changes].tolist()
        return list(zip(ends[::2], ends[1::2], strict=True))

    def describe_each(self, chosen: Bools) -> list[str]:
        """For each run of chosen bins a text such as ``eta 2.85 to 3``."""
        texts = [self._describe_range(low, high) for low, high in self.ranges(chosen)]
        texts += ["missing"] if chosen[-1] else []
        return [text if self.regions else f"{self.name} {text}" for text in texts]

    def _describe_range(self, low: float, high: float) -> str:
        if self.regions:
            labels = (self.regions[int(number)].label for number in (low, high - 1))
            return " up to ".join(dict.fromkeys(labels))
        if math.isinf(low) and math.isinf(high):
            return "of any value"
        if math.isinf(low) or math.isinf(high):
            return f"below {high:.4g}" if math.isinf(low) else f"above {low:.4g}"
        # Three digits, or as many more as it takes to tell the ends apart.
        digits = 3 + max(int(math.log10(max(abs(low), abs(high)) / (high - low)) - 1), 0)
        return f"{float(f'{low:.{digits}g}'):.15g} to {float(f'{high:.{digits}g}'):.15g}"


@dataclass(frozen=True)
class MapLayout:
    """One map for each of `variables`, and a coarser one for each two of them.

    If there are `regions`, each variable is paired with those too.
    """

    truth: MapAxis
    variables: Sequence[MapAxis]
    regions: Regions

    @cached_property
    def axes(self) -> dict[str, tuple[MapAxis, ...]]:
        """Those of each map besides truth, by the name of its table."""
        partners = [*self.variables, MapAxis.of_regions(self.regions)]
        pairs = list(itertools.combinations(partners[: None if self.regions.names else -1], 2))
        bins = min(math.isqrt(_PAIR_CELLS // max(len(pairs), 1)), _PAIR_BINS)
        coarse = {axis: axis.thinned(bins) for axis in partners}
        maps = [(axis,) for axis in self.variables] + [(coarse[a], coarse[b]) for a, b in pairs]
        return {f"map of {' and '.join(axis.name for axis in own)}": own for own in maps}

    def _shape(self, axes: Sequence[MapAxis]) -> tuple[int, ...]:
        return (len(self.truth.edges) - 1, *(axis.size for axis in axes), _RESPONSE_BINS)

    def empty(self) -> dict[str, Floats]:
        """The first index of a table tells Σw from Σw²."""
        return {name: np.zeros((2, *self._shape(axes))) for name, axes in self.axes.items()}

    def add(
        self,
        truth: Floats,
        response: Floats,
        weight: Floats,
        variables: Variables,
        tables: Mapping[str, Floats],
    ) -> None:
        """Add those jets that lie between the edges in truth to the tables of `empty`."""
        truth_bin = self.truth.bins(truth) - np.int32(1)
        along = (np.arcsinh((response - 1) / _SCALE) / _REACH + 1) * (_RESPONSE_BINS / 2)
        along = np.clip(along, 0, _RESPONSE_BINS - 1)
        weight = flat_floats(weight)
        every_axis = {axis for axes in self.axes.values() for axis in axes}
        bins = {axis: axis.bins(variables[axis.name]) for axis in every_axis}
        only_bin = np.zeros(len(truth), np.int32)
        for name, axes in self.axes.items():
            table = tables[name].reshape(*tables[name].shape[:3], -1, _RESPONSE_BINS)
            second = bins[axes[1]] if len(axes) == 2 else only_bin
            fill_map(truth_bin, bins[axes[0]], second, along, weight, table)

    def maps(self, tables: Mapping[str, Floats]) -> list["ResponseMap"]:
        """Those that have jets."""
        return [
            ResponseMap(self.truth, axes, *tables[name])
            for name, axes in self.axes.items()
            if name in tables and tables[name][1].any()
        ]


@dataclass(frozen=True, eq=False)
class ResponseMap:
    """`weights` and `squares` are indexed by truth, by each of `axes` and by the response."""

    truth: MapAxis
    axes: tuple[MapAxis, ...]
    weights: Floats
    squares: Floats

    @classmethod
    def of_rows(cls, truth: MapAxis, axis: MapAxis, rows: Distributions) -> "ResponseMap":
        """`rows` are by the inner bins of `axis` and a missing value, and then by truth."""
        tables = []
        for table in rows.rebinned(np.tile(1 + _DEVIATIONS, (len(rows), 1))):
            by_axis = table.reshape(len(axis.edges), -1, _RESPONSE_BINS)
            tables.append(np.insert(by_axis, [0, len(by_axis) - 1], 0, axis=0).swapaxes(0, 1))
        return cls(truth, (axis,), *tables)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    def _by_truth(self, values: Floats) -> Floats:
        """The sum over the cells of each truth bin, in a shape that goes with the cells."""
        return np.asarray(values.sum(axis=tuple(range(1, len(self.axes) + 1)), keepdims=True))

    def within(self, truth_bins: Bools) -> "ResponseMap":
        """The same map with the other truth bins emptied."""
        kept = truth_bins.reshape(-1, *[1] * (len(self.axes) + 1))
        return replace(self, weights=self.weights * kept, squares=self.squares * kept)

    @cached_property
    def search(self) -> Search:
        return Search(self.squares.sum(axis=-1) > 0, tuple(axis.periodic for axis in self.axes))

    @cached_property
    def jets(self) -> Floats:
        """About how many effective jets each cell has."""
        weights = self.weights.sum(axis=-1)
        per_weight = ratio(self._by_truth(weights), self._by_truth(self.squares.sum(axis=-1)))
        return np.asarray(np.maximum(np.nan_to_num(weights * per_weight), 0))

    @cached_property
    def width(self) -> Floats:
        """Half the 68% range of the response in each truth bin."""
        totals = self._by_truth(self.weights)
        widths = []
        for counts in totals.reshape(len(totals), -1):
            below = np.maximum.accumulate(np.append(0, np.cumsum(counts)))
            widths.append(
                np.ptp(np.interp(scipy.special.ndtr([-1, 1]) * below[-1], below, _DEVIATIONS)) / 2
            )
        return np.maximum(widths, _LEAST_WIDTH).reshape(totals.shape[:-1])

    def _mean_in_bins(self, values: Floats, shift: Floats | float) -> Floats:
        """The mean over each response bin of a function of the pull, given at `_PULLS`."""
        pulls = (_DEVIATIONS - np.expand_dims(shift, -1)) / self.width[..., None]
        integral = scipy.integrate.cumulative_trapezoid(values, _PULLS, initial=0)
        # Counted from the middle, where digits matter.
        integral -= integral[len(_PULLS) // 2]
        return np.asarray(np.diff(np.interp(pulls, _PULLS, integral)) / np.diff(pulls))

    def scores(
        self, influence: Influence, shift: Floats | float = 0.0, relative: bool = False
    ) -> Scores:
        """Σ w ψ((r - 1 - `shift`) / σ) in each cell, scaled so that truth bins add optimally.

        If `relative`, what all jets of a truth bin have in common is taken off.
        """
        psi = influence(_PULLS)
        density = np.exp(-(_PULLS**2) / 2) * np.gradient(_PULLS) / np.sqrt(2 * np.pi)
        slope = density @ (psi * _PULLS) / self.width
        weights = self.weights.sum(axis=-1)
        squares = self.squares.sum(axis=-1)

        def mean_by_truth(values: Floats, table: Floats) -> Floats:
            totals = self._by_truth(table)
            summed = (totals * self._mean_in_bins(values, 0.0)).sum(axis=-1)
            return np.nan_to_num(ratio(summed, totals.sum(axis=-1)))

        variance = np.maximum(mean_by_truth(psi**2, self.squares), density @ psi**2 / 2)
        score = (self.weights * self._mean_in_bins(psi, shift)).sum(axis=-1)
        if relative:
            score -= weights * mean_by_truth(psi, self.weights)
        own_variance = (self.squares * self._mean_in_bins(psi**2, shift)).sum(axis=-1)
        per_weight = ratio(np.maximum(self._by_truth(weights), 0), self._by_truth(squares))
        scale = np.nan_to_num(per_weight) * slope / variance
        return Scores(
            score=scale * score,
            slope=scale * slope * weights,
            own_variance=scale**2 * own_variance,
            usual_variance=scale**2 * variance * squares,
        )

    def too_imprecise(self, scores: Scores, limit: float, bins: int) -> tuple[float, list[str]]:
        """With so many `bins` each way: the share of the jets with an error above `limit`.

        Returns also where those are, unless their share is negligible.
        """
        parts = [axis.thinned(bins) for axis in self.axes]
        members = [np.ones((1, len(self.jets))), *map(MapAxis.members_among, parts, self.axes)]
        _, slope, variance = scores.summed(members)
        jets = sum_in_boxes(self.jets, members)[0]
        imprecise = (jets > 0) & ~(np.sqrt(variance) <= limit * slope)[0]
        share = float(jets[imprecise].sum() / max(jets.sum(), 1e-300))
        if share <= _MAY_BE_IMPRECISE:
            return share, []
        along = imprecise.reshape(len(imprecise), -1).any(axis=1)
        # Parts that only just pass would chop the list into many pieces.
        along[:-1] |= scipy.ndimage.binary_closing(along[:-1], np.ones(_SHORTEST_PRECISE_RUN))
        places = parts[0].describe_each(along)
        if len(parts) == 1:
            return share, places
        partner = "the by bins" if parts[1].regions else parts[1].name
        return share, [f"{place} in parts of {partner}" for place in places]

    def describe(self, box: Box) -> str:
        """Such as ``eta 2.85 to 3, truth 20 to 80 GeV``, without an axis that the box fills."""
        parts = []
        for number, axis in (*enumerate(self.axes, start=1), (0, self.truth)):
            if (self.search.occupied_along(number) & ~box[number]).any():
                chosen = box[number] if number else np.pad(box[0], (1, 2))
                unit = " GeV" if axis is self.truth else ""
                parts.append(" or ".join(axis.describe_each(chosen)) + unit)
        return ", ".join(parts)
