"""The knots of a spline along one feature."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy  # Its parts load on first use, and `jetcal fill` needs none.

from jetcal.base.arrays import Floats, Ints, Variables, flat_floats
from jetcal.kernels.locate import Indices, first_guesses
from jetcal.kernels.surfaces import find_places, spline_pieces


@dataclass(frozen=True, eq=False)
class FeatureAxis:
    """Cubic B-splines on `breaks`, and one more function that serves a missing value (NaN).

    Beyond the breaks a feature is held at the nearest one, unless it is `periodic`, in which case
    they span one period. An axis with no breaks has the one function 1, and stands for no feature.
    """

    name: str = ""
    breaks: Floats = field(default_factory=lambda: np.empty(0))
    periodic: bool = False

    @property
    def intervals(self) -> int:
        return max(len(self.breaks) - 1, 0)

    @property
    def splines(self) -> int:
        """The number of B-splines, without the function for a missing value."""
        return self.intervals + (3 if self.intervals and not self.periodic else 0)

    @property
    def size(self) -> int:
        return self.splines + 1

    @property
    def period(self) -> float:
        return float(np.ptp(self.breaks)) if self.periodic else 0.0

    @cached_property
    def knots(self) -> Floats:
        breaks = self.breaks
        if self.periodic:
            return np.concatenate([breaks[-4:-1] - self.period, breaks, breaks[1:4] + self.period])
        return np.pad(breaks, 3, mode="edge")

    @property
    def positions(self) -> Floats:
        """The value that each B-spline stands for: with these coefficients they add up to it."""
        if not self.splines:
            return np.empty(0)
        return np.convolve(self.knots[1:-1], np.ones(3) / 3, mode="valid")[: self.splines]

    def basis(self, values: Floats) -> Floats:
        """A column for each function: a row for each of `values`, then one for a missing value."""
        matrix = np.zeros((len(values) + 1, self.size))
        matrix[-1, -1] = 1
        if self.splines:
            wrap = "periodic" if self.periodic else True
            columns = np.eye(self.splines)[np.arange(len(self.knots) - 4) % self.splines]
            matrix[:-1, :-1] = scipy.interpolate.BSpline(self.knots, columns, 3, wrap)(values)
        return matrix

    @cached_property
    def pieces(self) -> tuple[Floats, Ints]:
        """For each interval and then for a missing value: four cubics, and whose they are."""
        terms = np.zeros((self.intervals + 1, 4, 4))
        members = np.full((self.intervals + 1, 4), self.splines)
        terms[-1, 0, 0] = 1
        if self.intervals:
            terms[:-1] = spline_pieces(self.knots)
            members[:-1] = (np.arange(self.intervals)[:, None] + np.arange(4)) % self.splines
        return terms, members

    @cached_property
    def unrolled(self) -> tuple[Floats, Ints]:
        """The terms by place, and the function that each row of the kernels' coefficients is.

        There the four B-splines of an interval always follow one another: those of a periodic
        axis are repeated at the end, and the function for a missing value stands four times.
        """
        terms, members = self.pieces
        by_power = np.ascontiguousarray(terms.swapaxes(1, 2))
        if not self.intervals:
            return by_power, members[0]
        gap = np.zeros((3, 4, 4))
        rows = np.concatenate([members[:-1, 0], members[-2, 1:], members[-1]])
        return np.concatenate([by_power[:-1], gap, by_power[-1:]]), rows

    @cached_property
    def _lookup(self) -> tuple[Floats, float, Indices]:
        _, slots_per_unit, guesses = first_guesses(self.breaks)
        return flat_floats(self.breaks), slots_per_unit, guesses

    def places(self, variables: Variables, jets: int) -> Floats:
        """Where each jet lies along the axis, as `kernels.surfaces` takes it."""
        if not self.intervals:
            return np.zeros(jets)
        out = np.empty(jets)
        missing = self.intervals + 3.0
        breaks, slots_per_unit, guesses = self._lookup
        values = flat_floats(variables[self.name])
        find_places(breaks, slots_per_unit, guesses, self.period, missing, values, out)
        return out


NO_FEATURE = FeatureAxis()
