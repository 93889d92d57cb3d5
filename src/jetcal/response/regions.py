"""Regions: the grid of bins in eta and other variables, each with a calibration of its own."""

import bisect
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jetcal.base.arrays import Floats, Ints, flat_floats
from jetcal.base.errors import JetcalError
from jetcal.kernels.locate import Indices, first_guesses, refine_regions

# In a label, whole numbers such as run numbers are written out up to this size, and any other
# edge is given to this share of its bin's width.
_LARGEST_WRITTEN_OUT, _LABEL_PRECISION = 1e15, 1e-3


def check_region(region: int, count: int) -> None:
    if not 0 <= region < count:
        raise JetcalError(f"there is no region {region}: they are numbered 0 to {count - 1}")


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
    """One box of the grid: for each variable its name, and its lower and upper edge."""

    ranges: tuple[tuple[str, float, float], ...] = ()

    @property
    def label(self) -> str:
        """Such as ``eta 0 to 1.3``; empty when there are no variables."""
        return ", ".join(f"{name} {_range_text(low, high)}" for name, low, high in self.ranges)

    @property
    def columns(self) -> dict[str, float]:
        """The edges as cells of a table, such as ``eta_low`` and ``eta_high``."""
        return {
            f"{name}_{end}": edge
            for name, low, high in self.ranges
            for end, edge in (("low", low), ("high", high))
        }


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
    """Bins [low, high) in each named variable, numbered with the last variable running fastest."""

    names: tuple[str, ...] = ()
    edges: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def from_edges(cls, by: Mapping[str, list[float]]) -> "Regions":
        return cls(tuple(by), tuple(tuple(map(float, edges)) for edges in by.values()))

    def as_dict(self) -> dict[str, list[float]]:
        return {name: list(edges) for name, edges in zip(self.names, self.edges, strict=True)}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def opened(self) -> "Regions":
        """The same regions, with the outer bins of every variable running on for ever."""
        lowest = (0.0 if name == "abseta" else -math.inf for name in self.names)
        edges = ((low, *own[1:-1], math.inf) for low, own in zip(lowest, self.edges, strict=True))
        return Regions(self.names, tuple(edges))

    def everything(self) -> RegionGroup:
        return RegionGroup(np.arange(self.count).reshape(self.shape or 1))

    def position(self, region: int) -> tuple[int, ...]:
        """The bin number in each variable."""
        return tuple(int(index) for index in np.unravel_index(region, self.shape))

    def bounds(self, region: int) -> dict[str, tuple[float, float]]:
        axes = zip(self.names, self.edges, self.position(region), strict=True)
        return {name: (edges[index], edges[index + 1]) for name, edges, index in axes}

    def __getitem__(self, region: int) -> Region:
        return Region(tuple((name, *edges) for name, edges in self.bounds(region).items()))

    def nearest(self, region: int, candidates: list[int]) -> int:
        """The candidate that is the fewest bins away."""
        here = self.position(region)
        return min(candidates, key=lambda other: math.dist(here, self.position(other)))

    def containing(self, bounds: Mapping[str, tuple[float, float]]) -> int | None:
        """The one region that holds all of a box, if there is one."""
        region = 0
        for name, edges in zip(self.names, self.edges, strict=True):
            low, high = bounds[name]
            index = bisect.bisect_right(edges, low) - 1
            if not (0 <= index < len(edges) - 1 and high <= edges[index + 1]):
                return None
            region = region * (len(edges) - 1) + index
        return region

    def locate(self, variables: Mapping[str, Floats], jets: int) -> Indices:
        """Each jet's region; `count` outside the edges, and `count + 1` if a variable is NaN."""
        region = np.zeros(jets, np.int32)
        for name, lookup in zip(self.names, self._lookups, strict=True):
            refine_regions(flat_floats(variables[name]), *lookup, self.count, region)
        return region

    @cached_property
    def _lookups(self) -> list[tuple[Floats, float, float, Indices]]:
        return [(edges, *first_guesses(edges)) for edges in map(np.array, self.edges)]
