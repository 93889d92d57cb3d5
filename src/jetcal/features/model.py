"""The chain of surfaces as it stands during the fit, and where it expects each jet.

    centre = f₁(f₂(… v(x) …, θ₂), θ₁),   width = w(x) exp(h₁ + h₂ + …)

v and w are the centre and the width of all jets with the truth value x. Each surface f has its own
features θ, and h is what these add to the logarithm of the width.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from jetcal.base.arrays import Bools, Floats, Ints
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.surface import Surface, SurfaceGrid
from jetcal.kernels.locate import Indices
from jetcal.kernels.surfaces import Places

# Jets go through the surfaces this many at a time, which keeps the arrays in the cache.
BLOCK = 1 << 15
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
    _ascending: dict[str, Floats] = field(default_factory=dict, init=False)

    def places(self, grid: SurfaceGrid) -> Places:
        """They are kept, since several surfaces and every sweep need them again."""
        for axis in grid.axes:
            if axis not in self._places:
                self._places[axis] = axis.places(self.variables, len(self))
        return Places(self._places[grid.first], self._places[grid.second], self.region)

    def ascending(self, variable: str) -> Floats:
        """Its values in rising order, from which knots are chosen again and again."""
        if variable not in self._ascending:
            self._ascending[variable] = np.sort(self.variables[variable])
        return self._ascending[variable]

    def __len__(self) -> int:
        return len(self.reco)

    def __getitem__(self, rows: slice | Bools | Ints) -> "FitJets":
        columns = {
            name: values[rows]
            for name, values in vars(self).items()
            if isinstance(values, np.ndarray)
        }
        return FitJets(**columns, variables={n: v[rows] for n, v in self.variables.items()})

    @cached_property
    def blocks(self) -> list["FitJets"]:
        return [self[start : start + BLOCK] for start in range(0, len(self), BLOCK)]


@dataclass(frozen=True)
class Residuals:
    """How `jets` lie about the model. A jet that cannot be used has weight zero.

    For each link of the model, `arguments` has what its surface is evaluated at, and
    `sensitivities` how fast the pull falls as that surface rises.
    """

    jets: FitJets
    centre: Floats
    pull: Floats
    weight: Floats
    arguments: list[Floats]
    sensitivities: list[Floats]

    def value_of(self, surface: Surface, link: int) -> Floats:
        """Of a surface that stands in the place of this link's."""
        return surface.at(self.arguments[link], self.jets.places(surface.grid))[0]

    def in_cells(self, link: int, grid: SurfaceGrid) -> tuple[float, Floats, Places]:
        """What `kernels.surface_moments` need to find the cell of each jet."""
        return grid.start, self.arguments[link], self.jets.places(grid)


@dataclass(frozen=True)
class Link:
    """One surface of the model, and what it adds to the logarithm of the width, if anything."""

    centre: Surface
    log_width: Surface | None


@dataclass(frozen=True)
class ResponseModel:
    """The centre and the width of reco, given the truth value and the features.

    `links` run from the outermost surface, which the calibration inverts first, to the innermost.
    That one has no feature, and refines the first fit.
    """

    links: tuple[Link, ...]

    def residuals(self, jets: FitJets) -> Residuals:
        centre = jets.argument
        log_width = np.zeros(len(jets))
        usable = np.ones(len(jets), bool)
        arguments: list[Floats] = []
        slopes: list[Floats] = []
        for link in reversed(self.links):
            grid = link.centre.grid
            places = jets.places(grid)
            argument = np.clip(centre, grid.start, grid.stop)
            usable &= argument == centre
            centre, slope = link.centre.at(argument, places)
            if link.log_width:
                log_width += link.log_width.at(argument, places)[0]
            arguments.insert(0, argument)
            slopes.insert(0, slope)
        width = jets.width * np.exp(log_width)
        # Jets that are still far from the model feign a large width, which must not shut them out.
        widest = _WIDEST_FOR_MARGIN * jets.width * np.abs(centre / jets.centre)
        margin = jets.clearance * np.minimum(width, widest)
        usable &= (centre - margin >= jets.floor) & (centre + margin <= jets.ceiling)
        # By the chain rule, a surface acts on the centre through the slopes of all outer ones.
        sensitivities = [1 / width]
        for slope in slopes[:-1]:
            sensitivities.append(sensitivities[-1] * slope)
        return Residuals(
            jets=jets,
            centre=centre,
            pull=(jets.reco - centre) / width,
            weight=jets.weight * usable,
            arguments=arguments,
            sensitivities=sensitivities,
        )


class ResidualMeasurement(Protocol):
    """What a pass gathers from the residuals of the jets."""

    def empty(self) -> dict[str, Floats]: ...

    def add(self, residuals: Residuals, sums: dict[str, Floats]) -> None: ...
