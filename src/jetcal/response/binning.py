"""How jets are sorted by truth value.

Histograms are filled in narrow *cells*. The *bins* that results are shown in, and the points
that a curve is fitted to, are runs of cells. A steep spectrum inside a wide bin then biases
nothing, and bins can be chosen after the jets have been counted.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.response.regions import Regions

Span = tuple[int, int]
"""The cells from the first number up to, but not including, the second."""

MAX_CELLS = 50_000
# Across a cell the response changes by less than the noise of ten million jets can show.
WIDEST_CELL = 1.12

_DECADE = (
    *(10, 11, 12, 13.5, 15, 16.5, 18, 20, 22, 25, 27, 30),
    *(33, 36, 40, 45, 50, 55, 60, 65, 70, 80, 90),
)
# A truth bin that starts at zero gets one first cell that ends at this fraction of the bin.
_FIRST_CELL_FROM_ZERO = 1 / 16
_ALMOST_ZERO = 1e-9


@dataclass(frozen=True)
class Binning:
    """Cell edges, the bins made of them (None: chosen from the jets) and the regions.

    The response axis holds reco / (`scale` × truth). If `open_ended`, the last bin was given as
    running to infinity.
    """

    edges: tuple[float, ...]
    bins: tuple[Span, ...] | None = None
    regions: Regions = Regions()  # noqa: RUF009 (frozen)
    scale: float = 1.0
    open_ended: bool = False

    def __post_init__(self) -> None:
        if self.cells * self.regions.count > MAX_CELLS:
            raise JetcalError(
                f"{self.regions.count} regions of {self.cells} truth cells each exceed the limit "
                f"of {MAX_CELLS} cells; use fewer `by` bins, or `bins` over a narrower range"
            )

    @property
    def cells(self) -> int:
        return len(self.edges) - 1

    def bounds(self, span: Span) -> tuple[float, float]:
        """The truth values at which a run of cells starts and ends, as the user gave them."""
        low = self.edges[span[0]]
        starts_at_zero = span[0] == 0 and low < self.edges[1] * _ALMOST_ZERO * 2
        is_open = self.open_ended and span[1] == self.cells
        return (0.0 if starts_at_zero else low), (math.inf if is_open else self.edges[span[1]])

    def as_dict(self) -> dict[str, Any]:
        bins = self.bins and [list(span) for span in self.bins]
        by = self.regions.as_dict()
        axis = {"scale": self.scale, "open_ended": self.open_ended}
        return {"edges": list(self.edges), "bins": bins, "by": by, **axis}

    @classmethod
    def from_dict(cls, stored: dict[str, Any], version: int) -> "Binning":
        bins = stored["bins"] and tuple((start, stop) for start, stop in stored["bins"])
        regions = Regions.from_edges(stored["by"])
        open_ended = version > 1 and stored["open_ended"]
        return cls(tuple(stored["edges"]), bins, regions, stored["scale"], open_ended)


def automatic_binning(low: float, high: float, regions: Regions, scale: float = 1.0) -> Binning:
    """Cells with round edges over the whole decades that hold `low` up to `high`."""
    decades = range(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
    edges = [float(f"{step}e{decade - 1}") for decade in decades for step in _DECADE]
    return Binning((*edges, float(f"1e{decades.stop}")), None, regions, scale)


def given_binning(bins: Sequence[float], regions: Regions, scale: float = 1.0) -> Binning:
    """The bins between ascending edges, each cut into cells."""
    edges = [float(bins[0])]
    spans = []
    for low, high in itertools.pairwise(bins):
        first = len(edges) - 1
        if low == 0:
            edges = [high * _FIRST_CELL_FROM_ZERO * _ALMOST_ZERO, high * _FIRST_CELL_FROM_ZERO]
        cells = math.ceil(math.log(high / edges[-1]) / math.log(WIDEST_CELL))
        edges += [*np.geomspace(edges[-1], high, cells + 1)[1:-1].tolist(), float(high)]
        spans.append((first, len(edges) - 1))
    return Binning(tuple(edges), tuple(spans), regions, scale)
