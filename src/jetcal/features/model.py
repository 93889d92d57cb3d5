"""The chain of surfaces as it stands during the fit, and the passes that test it on jets."""

import operator
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Protocol

import numpy as np

from jetcal.base.arrays import Bools, Floats
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.surface import SurfaceGrid
from jetcal.execution.array_sums import ArraySums
from jetcal.execution.threads import map_in_order
from jetcal.features.equations import empty_moments
from jetcal.features.influence import Influence
from jetcal.kernels.locate import Indices
from jetcal.kernels.surface_moments import add_moments
from jetcal.kernels.surfaces import follow_surface

# Jets go through the surfaces this many at a time, which keeps the arrays in the cache.
_BLOCK = 1 << 13
# A thread takes this many, so that making and adding its sums costs little.
_PART = 1 << 17
# No part of a detector has much more than this many times the usual relative width.
_WIDEST_FOR_MARGIN = 2.0


@dataclass(frozen=True)
class FitJets:
    """Matched jets that may enter the fit.

    Attributes
    ----------
    argument
        What the innermost surface is evaluated at: `centre`, or else the truth value.
    centre, width
        Of `reco` at the jet's truth value, from a first fit that knows no feature.
    weight
        With the truth spectrum divided out.
    floor, ceiling
        The thresholds on `reco`; infinite if there is none.
    clearance
        How many widths the centre has to keep from a threshold.
    """

    reco: Floats
    argument: Floats
    centre: Floats
    width: Floats
    weight: Floats
    region: Indices
    variables: dict[str, Floats]
    floor: Floats
    ceiling: Floats
    clearance: Floats
    _places: dict[FeatureAxis, Floats] = field(default_factory=dict, init=False)

    def places(self, grid: SurfaceGrid) -> tuple[Floats, Floats]:
        """Along the two features of a grid. They are kept, since every pass needs them again."""
        for axis in grid.axes:
            if axis not in self._places:
                self._places[axis] = axis.places(self.variables, len(self))
        return self._places[grid.first], self._places[grid.second]

    def __len__(self) -> int:
        return len(self.reco)

    def __getitem__(self, rows: slice | Bools) -> "FitJets":
        columns = {
            name: values[rows]
            for name, values in vars(self).items()
            if isinstance(values, np.ndarray)
        }
        return FitJets(**columns, variables={n: v[rows] for n, v in self.variables.items()})

    @cached_property
    def parts(self) -> list["FitJets"]:
        return [self[start : start + _PART] for start in range(0, len(self), _PART)]

    @cached_property
    def blocks(self) -> list["FitJets"]:
        return [self[start : start + _BLOCK] for start in range(0, len(self), _BLOCK)]


@dataclass(frozen=True)
class Residuals:
    """How jets lie about the model. A jet that cannot be used has weight zero.

    `argument` is what one chosen surface is evaluated at, and `sensitivity` is how fast the pull
    falls as that surface rises.
    """

    centre: Floats
    pull: Floats
    weight: Floats
    argument: Floats
    sensitivity: Floats


@dataclass(frozen=True)
class Link:
    """One surface of the model, and what it adds to the logarithm of the width, if anything.

    The coefficients are those that `SurfaceGrid.unroll` gives.
    """

    grid: SurfaceGrid
    centre: Floats
    log_width: Floats


@dataclass(frozen=True)
class ResponseModel:
    """The centre and the width of reco, given the truth value and the features.

    `links` run from the outermost surface, which the calibration inverts first, to the innermost.
    That one has no feature, and refines the first fit.
    """

    links: tuple[Link, ...]

    @property
    def regions(self) -> int:
        return len(self.links[0].centre)

    def residuals(self, jets: FitJets, chosen: int = 0) -> Residuals:
        centre, weight = jets.argument.copy(), jets.weight.copy()
        slope, log_width = np.ones(len(jets)), np.zeros(len(jets))
        for number, link in reversed(list(enumerate(self.links))):
            if number == chosen:
                argument = centre.copy()
            surface = (link.centre, link.log_width, link.grid.start, *link.grid.terms)
            places = jets.places(link.grid)
            follow_surface(*surface, *places, jets.region, centre, slope, log_width, weight)
            if number == chosen:
                slope[:] = 1
        width = jets.width * np.exp(log_width)
        # Jets that are still far from the model feign a large width, which must not shut them out.
        widest = _WIDEST_FOR_MARGIN * jets.width * np.abs(centre / jets.centre)
        margin = jets.clearance * np.minimum(width, widest)
        weight *= (centre - margin >= jets.floor) & (centre + margin <= jets.ceiling)
        return Residuals(centre, (jets.reco - centre) / width, weight, argument, slope / width)


class JetMeasurement(Protocol):
    """What a pass gathers from `FitJets`."""

    def empty(self) -> dict[str, Floats]: ...

    def add(self, jets: FitJets, sums: dict[str, Floats]) -> None: ...


@dataclass(frozen=True)
class SurfaceMoments:
    """Gathers the equations for surface number `chosen` of the model."""

    model: ResponseModel
    chosen: int
    influence: Influence

    def empty(self) -> dict[str, Floats]:
        return empty_moments(self.model.links[self.chosen].grid, self.model.regions)

    def add(self, jets: FitJets, sums: dict[str, Floats]) -> None:
        grid = self.model.links[self.chosen].grid
        for block in jets.blocks:
            found = self.model.residuals(block, self.chosen)
            where = (found.argument, *block.places(grid), block.region)
            what = (found.weight, found.pull, found.sensitivity)
            into = (sums["sums"], sums["geometry"], sums["scores"])
            add_moments(grid.start, self.influence.table, *where, *what, *into)


def measure_in_memory(
    measurement: JetMeasurement, jets: FitJets, threads: int
) -> dict[str, Floats]:
    """The jets are divided in the same way for any number of threads, so the sums repeat."""

    def measure(part: FitJets) -> ArraySums:
        sums = measurement.empty()
        measurement.add(part, sums)
        return ArraySums(sums)

    return reduce(operator.add, map_in_order(measure, jets.parts, threads)).arrays
