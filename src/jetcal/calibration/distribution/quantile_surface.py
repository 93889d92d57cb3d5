"""A distribution that changes smoothly along one variable, given by its quantiles.

The quantile with the normal score t, which a share Φ(t) of the jets lie below, is

    Q(t) = w [m + ∫ exp(Σ a_k b_k(s)) ds],  with s from 0 to t.

w is the width, and m the median in units of it. With every a_k at zero this is a Gaussian. b_0 is a
straight line, which gives a skew, and the other b_k are sine waves, which shape the tails. Q rises
whatever the parameters are. m, ln w and the a_k are in turn sums of such lines and waves in the
variable, whose value is called the *place*.
"""

from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import scipy  # Its parts load on first use, and `jetcal fill` needs none.
from pydantic import Field, NonNegativeFloat, model_validator

from jetcal.base.arrays import Floats
from jetcal.base.options import Options

MEDIAN, LOG_WIDTH, FIRST_SHAPE = range(3)
"""The rows of the coefficients."""

SCORE_REACH = 4.0
"""Beyond this score, which three jets in 100,000 pass, a tail goes on as a Gaussian."""

ERROR_SCORES = np.linspace(-3, 3, 7)
ERROR_PLACES = np.linspace(0, 1, 9)

# The table that quantiles are interpolated in, to 1e-4 of a width.
_TABLE_SCORES = np.linspace(-8, 8, 257)
_TABLE_PLACES = np.linspace(0, 1, 49)
# A spike, such as a placeholder, would draw Q' / w to zero or infinity. It is held within a factor
# of exp(this), which is 3,000; real tails stay under 100.
_STEEPEST = 8.0
_WIDEST = 60.0  # The same for w, only to keep it finite.


def smooth_modes(along: Floats, count: int) -> Floats:
    """A constant, a line and then sine waves, one column each, at positions from 0 to 1.

    Wave j has the height 1 / j². With coefficients that are normal and of one size, their sum is
    the prior of a cubic smoothing spline (Wahba, J. R. Statist. Soc. B 40 (1978) 364).
    """
    order = np.arange(1, count - 1)
    waves = np.sin(np.pi * along[:, None] * order) / order**2
    return np.column_stack([np.ones(len(along)), along - 0.5, waves])


def shape_modes(scores: Floats, count: int) -> Floats:
    """The b_k at these scores. Each averages to zero over the jets, and so leaves w the width."""
    return _shape_modes(scores.tobytes(), count)


@lru_cache(maxsize=16)
def _shape_modes(scores: bytes, count: int) -> Floats:
    def modes(t: Floats) -> Floats:
        return smooth_modes(np.clip(t / SCORE_REACH + 1, 0, 2) / 2, count + 1)[:, 1:]

    density = np.exp(-(_TABLE_SCORES**2) / 2)
    return np.asarray(modes(np.frombuffer(scores)) - density @ modes(_TABLE_SCORES) / density.sum())


def widths_of(parameters: Floats) -> Floats:
    """w for each row of `parameters`, as a column."""
    return np.asarray(np.exp(np.clip(parameters[:, [LOG_WIDTH]], -_WIDEST, _WIDEST)))


def slopes_of(parameters: Floats, scores: Floats) -> Floats:
    """Q' / w for each row of `parameters`, at these scores."""
    shape = parameters[:, FIRST_SHAPE:]
    exponent = shape @ shape_modes(scores, shape.shape[1]).T
    return np.asarray(np.exp(np.clip(exponent, -_STEEPEST, _STEEPEST, out=exponent)))


def quantiles_of(parameters: Floats, scores: Floats) -> Floats:
    """Q for each row of `parameters`, at `scores` that are evenly spaced about zero."""
    slopes = slopes_of(parameters, (scores[1:] + scores[:-1]) / 2)
    quantiles = np.zeros((len(parameters), len(scores)))
    np.cumsum(slopes, axis=1, out=quantiles[:, 1:])
    step = scores[1] - scores[0]
    quantiles += parameters[:, [MEDIAN]] / step - quantiles[:, [len(scores) // 2]]
    quantiles *= step * widths_of(parameters)
    return quantiles


def log_density_of(parameters: Floats, scores: Floats) -> Floats:
    """ln(φ(t) / Q'(t)) for each row of `parameters`, up to a constant."""
    return np.asarray(-(scores**2) / 2 - np.log(slopes_of(parameters, scores)))


class Goodness(Options):
    """How well a fit describes the counts of jets.

    `misfit` says by how many widths the worst of its quantiles from 1% to 99% is off, as an rms
    over the jets and beyond what their errors explain.
    """

    chi2: NonNegativeFloat = 0.0
    ndf: NonNegativeFloat = 0.0
    misfit: NonNegativeFloat = 0.0


class QuantileSurface(Options):
    """Beyond the two `ends` of its variable, the distribution stays as it is there.

    Attributes
    ----------
    coefficients
        A row for each of m, ln w and the a_k, and a column for each of `smooth_modes`.
    errors
        At `ERROR_PLACES` and `ERROR_SCORES`, in units of w: the statistical error on Q, less that
        on the median in quadrature. The calibration's own band stands for that.
    width_errors
        At `ERROR_PLACES`: the error on the estimator's width, as a fraction of it.
    """

    ends: tuple[float, float]
    coefficients: list[list[float]] = Field(min_length=FIRST_SHAPE + 1)
    errors: list[list[NonNegativeFloat]] = Field(default_factory=list)
    width_errors: list[NonNegativeFloat] = Field(default_factory=list)
    goodness: Goodness = Goodness()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.ends[0] < self.ends[1]:
            raise ValueError("its ends must ascend")
        lengths = {len(row) for row in self.coefficients}
        if len(lengths) > 1 or min(lengths) < 2:
            raise ValueError("its rows of coefficients need one length, of two or more")
        lengths = {len(row) for row in self.errors}
        counts = {len(self.errors), len(self.width_errors)}
        if counts != {0} and (counts != {len(ERROR_PLACES)} or lengths != {len(ERROR_SCORES)}):
            raise ValueError("its tables of errors have the wrong size")
        return self

    @classmethod
    def gaussian(cls, ends: tuple[float, float], place: Floats, width: Floats) -> "QuantileSurface":
        """A Gaussian whose width follows these measured ones, but not their noise."""
        count = int(np.clip(len(place) // 2, 2, 4))
        modes = smooth_modes(_along(place, ends), count)
        logs = np.log(width)
        coefficients = np.zeros((FIRST_SHAPE + 1, count))
        # The prior counts as a hundredth of a point, and keeps the line through one point level.
        curvature = modes.T @ modes + 0.01 * np.diag(np.arange(count) > 0)
        coefficients[LOG_WIDTH] = np.linalg.solve(curvature, logs @ modes)
        return cls(ends=ends, coefficients=coefficients.tolist())

    def parameters(self, place: Floats) -> Floats:
        """A row with m, ln w and the a_k for each place."""
        return self._parameters_along(_along(place, self.ends))

    def _parameters_along(self, along: Floats) -> Floats:
        coefficients = np.array(self.coefficients)
        return np.asarray(smooth_modes(along, coefficients.shape[1]) @ coefficients.T)

    @cached_property
    def _spline(self) -> Any:
        table = quantiles_of(self._parameters_along(_TABLE_PLACES), _TABLE_SCORES)
        return scipy.interpolate.RectBivariateSpline(_TABLE_PLACES, _TABLE_SCORES, table)

    def quantile(self, place: Floats, score: Floats) -> Floats:
        """Q for single jets."""
        values = self._spline.ev(_along(place, self.ends), score)
        beyond = score - np.clip(score, _TABLE_SCORES[0], _TABLE_SCORES[-1])
        far = np.flatnonzero(beyond)
        values[far] += beyond[far] * self.slope(place[far], score[far] - beyond[far])
        return np.asarray(values)

    def slope(self, place: Floats, score: Floats) -> Floats:
        """dQ / dt."""
        return np.asarray(self._spline.ev(_along(place, self.ends), score, dy=1))

    def error(self, place: Floats, score: Floats) -> Floats:
        """What the doubt about the width and the shape adds to the error on Q."""
        if not self.errors:
            return np.zeros(len(place))
        table = scipy.interpolate.RegularGridInterpolator(
            (ERROR_PLACES, ERROR_SCORES), self.errors, bounds_error=False, fill_value=None
        )
        width = widths_of(self.parameters(place))[:, 0]
        return np.asarray(np.abs(table((_along(place, self.ends), score))) * width)

    def width_error(self, place: Floats) -> Floats:
        errors = self.width_errors or np.zeros(len(ERROR_PLACES))
        return np.asarray(np.interp(_along(place, self.ends), ERROR_PLACES, errors))


def _along(place: Floats, ends: tuple[float, float]) -> Floats:
    return np.asarray(np.clip((place - ends[0]) / (ends[1] - ends[0]), 0, 1))
