"""Regions: the grid of bins in eta and other variables, each with a calibration of its own."""

import bisect
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats, Ints, flat_floats
from jetcal.base.choices import FLAVOUR, FLAVOUR_GROUPS
from jetcal.base.edges import Bins
from jetcal.base.errors import JetcalError
from jetcal.kernels.locate import Indices, first_guesses, refine_regions

# In a label, whole numbers such as run numbers are written out up to this size, and any other
# edge is given to this share of its bin's width.
_LARGEST_WRITTEN_OUT = 1e15
_LABEL_PRECISION = 1e-3


def check_region(region: int, count: int) -> None:
    if not (isinstance(region, int | np.integer) and 0 <= region < count):
        raise JetcalError(f"there is no region {region!s:.40}: they are numbered 0 to {count - 1}")


def _range_text(low: float, high: float) -> str:
    """Such as ``0 to 1.3``, with as many digits as it takes to place the edges within the bin."""
    width = high - low if math.isfinite(high - low) else 1.0

    def text(edge: float) -> str:
        if edge.is_integer() and abs(edge) < _LARGEST_WRITTEN_OUT:
            return str(int(edge))
        texts = (f"{edge:.{digits}g}" for digits in range(6, 18))
        return next(t for t in texts if not abs(float(t) - edge) > _LABEL_PRECISION * width)

    return f"{text(float(low))} to {text(float(high))}"


@dataclass(frozen=True)
class Region:
    """One box of the grid: the lower and upper edge in each variable, and any group of flavours."""

    ranges: tuple[tuple[str, float, float], ...] = ()
    flavour: str = ""

    @property
    def label(self) -> str:
        """Such as ``eta 0 to 1.3``; empty when there are no variables."""
        parts = [f"{name} {_range_text(low, high)}" for name, low, high in self.ranges]
        return ", ".join([*parts, f"{FLAVOUR} {self.flavour}"] if self.flavour else parts)

    @property
    def columns(self) -> dict[str, float | str]:
        """The region as cells of a table, such as ``eta_low``, ``eta_high`` and ``flavour``."""
        cells: dict[str, float | str] = {}
        for name, low, high in self.ranges:
            cells |= {f"{name}_low": low, f"{name}_high": high}
        return cells | {FLAVOUR: self.flavour} if self.flavour else cells

    @property
    def middle(self) -> dict[str, float]:
        """For each variable a value well inside the region, whose ends may be infinite."""
        values = {name: value_inside(low, high) for name, low, high in self.ranges}
        return values | {FLAVOUR: FLAVOUR_GROUPS[self.flavour][0]} if self.flavour else values


def value_inside(low: float, high: float) -> float:
    if math.isfinite(low) and math.isfinite(high):
        return (low + high) / 2
    if math.isfinite(low):
        return low + abs(low) + 1
    return high - abs(high) - 1 if math.isfinite(high) else 0.0


@dataclass(frozen=True)
class RegionGroup:
    """A box of neighbouring regions. `grid` holds their numbers, with an axis for each variable."""

    grid: Ints

    @property
    def members(self) -> Ints:
        return self.grid.ravel()

    def parts(self) -> list["RegionGroup"]:
        """Up to four smaller boxes, cut along the longest side; none for a single region."""
        if self.grid.size == 1:
            return []
        axis = int(np.argmax(self.grid.shape))
        pieces = np.array_split(self.grid, min(self.grid.shape[axis], 4), axis)
        return [RegionGroup(piece) for piece in pieces]

    def with_all_parts(self) -> Iterator["RegionGroup"]:
        """This group, its parts, their parts and so on, down to single regions."""
        yield self
        for part in self.parts():
            yield from part.with_all_parts()


@dataclass(frozen=True)
class Regions:
    """Bins [low, high) in each named variable, numbered with the last variable running fastest.

    If there are `flavours`, the variable flavour has those groups as its bins, and its `edges` only
    count them.
    """

    names: tuple[str, ...] = ()
    edges: tuple[tuple[float, ...], ...] = ()
    flavours: tuple[str, ...] = ()

    @classmethod
    def from_edges(cls, by: Mapping[str, Sequence[Any]]) -> "Regions":
        flavours = tuple(group for group in by.get(FLAVOUR, ()) if group in FLAVOUR_GROUPS)
        numbers = {**by, FLAVOUR: range(len(flavours) + 1)} if flavours else by
        return cls(
            tuple(by), tuple(tuple(map(float, edges)) for edges in numbers.values()), flavours
        )

    def as_dict(self) -> Bins:
        by: Bins = {name: list(edges) for name, edges in zip(self.names, self.edges, strict=True)}
        return by | {FLAVOUR: list(self.flavours)} if self.flavours else by

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def opened(self) -> "Regions":
        """The same regions, with the outer bins of every variable running on for ever."""
        by = self.as_dict()
        for name in self._ranged_names:
            by[name] = [0.0 if name == "abseta" else -math.inf, *by[name][1:-1], math.inf]
        return Regions.from_edges(by)

    @property
    def _ranged_names(self) -> list[str]:
        return [name for name in self.names if not (self.flavours and name == FLAVOUR)]

    def everything(self) -> RegionGroup:
        return RegionGroup(np.arange(self.count).reshape(self.shape or 1))

    def position(self, region: int) -> tuple[int, ...]:
        """The bin number in each variable."""
        return tuple(int(index) for index in np.unravel_index(region, self.shape))

    def __getitem__(self, region: int) -> Region:
        index = dict(zip(self.names, self.position(region), strict=True))
        by = self.as_dict()
        ranges = tuple(
            (name, by[name][index[name]], by[name][index[name] + 1]) for name in self._ranged_names
        )
        return Region(ranges, self.flavours[index[FLAVOUR]] if self.flavours else "")

    def nearest(self, region: int, candidates: list[int]) -> int:
        """The candidate that is the fewest bins away."""
        here = self.position(region)
        return min(candidates, key=lambda other: math.dist(here, self.position(other)))

    def containing(self, box: Region) -> int | None:
        """The one region that holds all of a box, if there is one."""
        region = 0
        ranges = {name: (low, high) for name, low, high in box.ranges}
        for name, edges in zip(self.names, self.edges, strict=True):
            if name in self._ranged_names and name in ranges:
                index = bisect.bisect_right(edges, ranges[name][0]) - 1
                if not (0 <= index < len(edges) - 1 and ranges[name][1] <= edges[index + 1]):
                    return None
            elif name == FLAVOUR and box.flavour in self.flavours:
                index = self.flavours.index(box.flavour)
            else:
                return None
            region = region * (len(edges) - 1) + index
        return region

    def number_of(self, box: Region) -> int | None:
        """The region that is this very box, if there is one."""
        region = self.containing(box)
        if region is None:
            return None
        own = self[region]
        return region if (set(own.ranges), own.flavour) == (set(box.ranges), box.flavour) else None

    def _group_numbers(self, codes: Floats) -> Floats:
        """-1 for a code in none of the groups, and NaN for NaN."""
        members = [np.isin(np.abs(codes), FLAVOUR_GROUPS[group]) for group in self.flavours]
        return np.select([*members, np.isnan(codes)], [*range(len(members)), np.nan], -1.0)

    def locate(self, variables: Mapping[str, Floats], jets: int) -> Indices:
        """Each jet's region; `count` outside the edges, and `count + 1` if a variable is NaN."""
        region = np.zeros(jets, np.int32)
        for name, lookup in zip(self.names, self._lookups, strict=True):
            edges, start, slots_per_unit, guesses = lookup
            values = variables[name]
            if self.flavours and name == FLAVOUR:
                values = self._group_numbers(values)
            refine_regions(
                flat_floats(values), edges, start, slots_per_unit, guesses, self.count, region
            )
        return region

    @cached_property
    def _lookups(self) -> list[tuple[Floats, float, float, Indices]]:
        return [(edges, *first_guesses(edges)) for edges in map(np.array, self.edges)]
