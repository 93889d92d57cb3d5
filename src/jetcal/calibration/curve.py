"""An increasing spline y(x), continued beyond its range by straight lines."""

import math

import numpy as np
import scipy  # Its parts load on first use, and `jetcal fill` needs none.
from numpy.typing import ArrayLike

from jetcal.base.arrays import Floats, flat_floats
from jetcal.base.errors import JetcalError
from jetcal.kernels import piecewise

DEGREE = 5


class NotIncreasingError(JetcalError):
    """A curve falls, or stays level, and so has no inverse."""


def clamped_knots(breaks: Floats) -> Floats:
    return np.pad(breaks, DEGREE, mode="edge")


def coefficient_positions(breaks: Floats) -> Floats:
    """The x that each coefficient stands for: these coefficients give y = x."""
    return np.convolve(clamped_knots(breaks)[1:-1], np.ones(DEGREE) / DEGREE, mode="valid")


def basis(breaks: Floats, x: Floats, derivative: int = 0) -> Floats:
    """Every B-spline on `breaks`, one column each, at x."""
    identity = np.eye(len(breaks) + DEGREE - 1)
    return np.asarray(
        scipy.interpolate.BSpline(clamped_knots(breaks), identity, DEGREE)(x, derivative)
    )


def subdivided(breaks: Floats, parts: int) -> Floats:
    """`breaks` with every interval cut into equal parts."""
    steps = np.arange((len(breaks) - 1) * parts + 1) / parts
    return np.asarray(np.interp(steps, np.arange(len(breaks)), breaks))


class Curve:
    """A quintic B-spline whose coefficients rise, so that it does too.

    Beyond `breaks` it follows `extrapolation`: ``linear`` keeps the slope at the end, and
    ``constant`` keeps y / x.
    """

    def __init__(self, breaks: ArrayLike, coefficients: ArrayLike, extrapolation: str) -> None:
        self.breaks = np.array(breaks, dtype=np.float64)
        self.coefficients = np.array(coefficients, dtype=np.float64)
        self.extrapolation = extrapolation
        self._check()
        spline = scipy.interpolate.BSpline(clamped_knots(self.breaks), self.coefficients, DEGREE)
        self.x_range = self.breaks[[0, -1]]
        self.y_range = self.coefficients[[0, -1]]
        if extrapolation == "constant":
            self.slopes = self.y_range / self.x_range
            self.intercepts = np.zeros(2)
        else:
            self.slopes = spline(self.x_range, 1)
            self.intercepts = self.y_range - self.slopes * self.x_range
        self._levels = spline(self.breaks)
        self._origins = np.pad(self.breaks[:-1], 1)
        self._terms = np.zeros((len(self._origins), DEGREE + 1))
        self._terms[[0, -1], :2] = np.column_stack([self.intercepts, self.slopes])
        for power in range(DEGREE + 1):
            self._terms[1:-1, power] = spline(self.breaks[:-1], power) / math.factorial(power)

    def _check(self) -> None:
        if len(self.breaks) < 2 or not (np.diff(self.breaks) > 0).all():
            raise JetcalError("a curve needs two or more ascending breaks")
        wanted = len(self.breaks) + DEGREE - 1
        if len(self.coefficients) != wanted or not np.isfinite(self.coefficients).all():
            raise JetcalError(f"a curve on {len(self.breaks)} breaks needs {wanted} coefficients")
        falling = np.flatnonzero(np.diff(self.coefficients) <= 0)
        if len(falling):
            low, high = coefficient_positions(self.breaks)[[falling[0], falling[-1] + 1]]
            raise NotIncreasingError(
                f"the curve is not increasing between x = {low:.4g} and {high:.4g}"
            )
        if self.extrapolation == "constant" and min(self.breaks[0], self.coefficients[0]) <= 0:
            raise NotIncreasingError(
                f"the curve is {self.coefficients[0]:.4g} at x = {self.breaks[0]:.4g}, but "
                "constant extrapolation needs both to be positive; use linear extrapolation"
            )

    @classmethod
    def through(cls, x: Floats, y: Floats, extrapolation: str) -> "Curve":
        """The curve through six or more points."""
        spline = scipy.interpolate.make_interp_spline(x, y, k=DEGREE)
        return cls(spline.t[DEGREE:-DEGREE], spline.c, extrapolation)

    def continued(self) -> "Curve":
        """The same curve with no kink: beyond its range it keeps its slope."""
        if self.extrapolation == "linear":
            return self
        return Curve(self.breaks, self.coefficients, "linear")

    def __call__(self, x: ArrayLike, derivative: int = 0) -> Floats:
        terms = self._terms
        for _ in range(derivative):
            terms = np.roll(terms * np.arange(DEGREE + 1), -1, axis=1)
        out = np.empty(np.size(x))
        piecewise.evaluate(self.breaks, self._origins, terms, flat_floats(x).ravel(), out)
        return out.reshape(np.shape(x))

    def inverse(self, y: ArrayLike) -> Floats:
        """The x at which the curve is y, to rounding error."""
        out = np.empty(np.size(y))
        values = flat_floats(y).ravel()
        piecewise.invert(self.breaks, self._levels, self._origins, self._terms, values, out)
        return out.reshape(np.shape(y))
