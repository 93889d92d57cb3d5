"""What a cut on a quantity that follows reco does to the distribution of reco.

This is the selection model of Heckman (Econometrica 47 (1979) 153). Reco and the quantity that
is cut on are jointly normal with correlation ρ, and the cut lies α standard deviations below that
quantity's mean, so a share Φ(α) of the jets passes. ρ = 1 is a sharp cut on reco itself, and
ρ = 0 a loss that has nothing to do with reco. A jet whose reco lies t widths above its centre
passes with the probability

    e + (1 - e) Φ((α + ρ t) / √(1 - ρ²)),

where e is the share that escapes the cut. A *mark* is how much that changes the median, or the
logarithm of the gap between two quantiles. A *turn-on* is the rise of α with truth.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtr

from jetcal.base.arrays import Bools, Floats, Ints

SCORES = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
"""A distribution is described by its quantiles at these normal scores, and their gaps."""

# The kinds of cut: ρ, and the share of jets that escapes it. Below 0.6 a cut leaves no mark on the
# shape that could tell it from a loss with ρ = 0. Outliers escape even a deep cut, and many more
# jets do if it acts in only a part of the detector.
_KINDS = np.array([(0.6, 0.005), (0.8, 0.005), (0.92, 0.005), (1, 0.005), (0.9, 0.5), (1, 0.5)])
_CORRELATIONS, _ESCAPING = _KINDS.T
# The length of a turn-on in truth, over the resolution. It lies between ρ and 1 / ρ, and the cut
# itself narrows the measured resolution by up to a half.
_LENGTHS = np.array([0.5, 0.7, 1.0, 1.4, 2.0, 2.8])
# Midpoints are tried this far apart, from this far below the jets, both in resolutions.
_STEP = 0.25
_BELOW = 3.0
# That is three to a cell; with a finer resolution, more could not be told apart.
_MOST_STEPS = 60

_DEPTHS = np.linspace(-4, 5, 181)


@cache
def _table() -> Floats:
    """By kind and α: the shift of the median in σ, then the change in each log gap."""
    edges = np.linspace(-7, 9, 1601)
    t = (edges[1:] + edges[:-1]) / 2
    table = np.empty((len(_CORRELATIONS), len(_DEPTHS), len(SCORES)))
    for row, (rho, escaping) in zip(table, _KINDS, strict=True):
        blur = max(np.sqrt(1 - rho**2), edges[1] - edges[0])
        passing = escaping + (1 - escaping) * ndtr((_DEPTHS[:, None] + rho * t) / blur)
        below = np.cumsum(np.exp(-(t**2) / 2) * passing, axis=1)
        quantiles = np.array([np.interp(ndtr(SCORES) * b[-1], b, edges[1:]) for b in below])
        row[:] = np.column_stack([quantiles[:, 2], np.log(np.diff(quantiles))])
    return table - table[:, -1:]


@dataclass(frozen=True)
class TruthScale:
    """Truth in resolutions from `origin`, where one is `resolution` × (x / origin)^power."""

    origin: float
    resolution: float
    power: float

    @classmethod
    def fitted(cls, x: Floats, resolution: Floats) -> "TruthScale":
        log_x = np.log(x / x[0])
        # From pure noise to just short of a pure constant term, where the formula divides by zero.
        power = float(np.clip(np.polyfit(log_x, np.log(resolution), 1)[0], 0, 0.99))
        return cls(x[0], float(np.exp(np.mean(np.log(resolution) - power * log_x))), power)

    def position(self, x: Floats) -> Floats:
        rest = 1 - self.power
        return np.asarray(((x / self.origin) ** rest - 1) * self.origin / (self.resolution * rest))

    def truth(self, position: float) -> float:
        rest = 1 - self.power
        base = max(1 + position * self.resolution * rest / self.origin, 0)
        return float(self.origin * base ** (1 / rest))


@dataclass(frozen=True)
class TurnOns:
    """Candidate turn-ons, each of a `kind` and a `length`, with its `midpoint` on `scale`."""

    midpoint: Floats
    length: Floats
    kind: Ints
    scale: TruthScale

    @classmethod
    def covering(cls, x: Floats, resolution: Floats) -> "TurnOns":
        """All that could act on jets at `x` and leave the upper ones to compare with."""
        scale = TruthScale.fitted(x, resolution)
        last = max(float(scale.position(x[-1] / 2)), 0)
        midpoints = np.arange(-_BELOW, last, max(_STEP, last / _MOST_STEPS))
        grid = np.meshgrid(midpoints, _LENGTHS, np.arange(len(_KINDS)), indexing="ij")
        return cls(grid[0].ravel(), grid[1].ravel(), grid[2].ravel(), scale)

    def __len__(self) -> int:
        return len(self.midpoint)

    def __getitem__(self, chosen: Bools) -> "TurnOns":
        return TurnOns(self.midpoint[chosen], self.length[chosen], self.kind[chosen], self.scale)

    @property
    def correlation(self) -> Floats:
        return np.asarray(_CORRELATIONS[self.kind])

    @property
    def end(self) -> Floats:
        """The position on the scale at which 98% of the jets pass."""
        return self.midpoint + 2 * self.length

    def depth(self, x: Floats) -> Floats:
        """α for each candidate at each x, held within the range that is tabulated."""
        depth = (self.scale.position(x) - self.midpoint[:, None]) / self.length[:, None]
        return np.asarray(np.clip(depth, _DEPTHS[0], _DEPTHS[-1]))

    def efficiency(self, depth: Floats) -> Floats:
        escaping = _ESCAPING[self.kind, None]
        return np.asarray(escaping + (1 - escaping) * ndtr(depth))

    def marks(self, depth: Floats) -> Floats:
        """By candidate and x: the shift of the median in σ, then the change in each log gap."""
        nearest = np.rint((depth - _DEPTHS[0]) / (_DEPTHS[1] - _DEPTHS[0])).astype(np.intp)
        rows = nearest + len(_DEPTHS) * self.kind[:, None]
        return np.asarray(_table().reshape(-1, len(SCORES)).take(rows, axis=0))

    def mean_shift(self, depth: Floats) -> Floats:
        """The shift of the mean in σ: ρ times the inverse Mills ratio."""
        density = np.exp(-(depth**2) / 2) / np.sqrt(2 * np.pi)
        cut_jets = self.correlation * (1 - _ESCAPING[self.kind])
        return np.asarray(cut_jets[:, None] * density / self.efficiency(depth))
