"""What all estimators have in common, and the status that each measurement gets.

Every error comes from the *influence* I of a jet: a little more weight δw on it moves the result by
I δw / Σw (Hampel, J. Amer. Statist. Assoc. 69 (1974) 383). For independent jets,

    error² = Σ w² I² / (Σ w)²,

whatever the shape of the response and the signs of the weights. For the mean, I = response - mean.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Bools, Floats
from jetcal.kernels import fill
from jetcal.kernels.fill import W2
from jetcal.response import status
from jetcal.response.distributions import Distributions, ratio

DEFAULT_CORE_WINDOW = 1.5

# In σ. The first moves the centre of a skewed response from the median by 0.04σ times the slope of
# its log density, and the binned step at the end of a chain takes out what is common to all jets.
_HUBER_LIMIT = 0.5
_TAIL_START = 1.5

# A fit that fails with this share of the weight beyond the axis has failed for that reason.
_OVERFLOWING = 0.05
# As fractions of the centre: a distribution this narrow has one centre to the precision of the
# fit, and a bin this wide is too coarse to calibrate with.
_POINT_LIKE = 0.002
_COARSEST_BIN = 0.02


@dataclass(frozen=True)
class Estimates:
    """One measurement per distribution. A value that could not be had is NaN."""

    centre: Floats
    width: Floats
    centre_error: Floats
    width_error: Floats
    status: NDArray[np.object_]

    @property
    def usable(self) -> Bools:
        return np.array([word in status.USABLE for word in self.status], dtype=bool)


@dataclass(frozen=True)
class Estimator(ABC):
    """A definition of the centre and the width of a distribution.

    Attributes
    ----------
    core_window
        The half-width of the mode's Gaussian fit, in σ.
    small_sample
        Large-sample errors come out too small with few jets. Those of the centre and of the width
        are scaled by 1 + c / sqrt(effective jets), with the c of `validation/small_samples.py`.
    first_order_shift
        Calibrating with a curved g moves this centre by that many times g'' σ² / g'³.
    always_closes
        Whether an increasing function of the jets has that function of their centre as its centre.
        Plain inversion is then exact (arXiv:1609.05195, eqs. 31 to 35).
    has_own_equation
        False if `equation` is that of another centre, which then tells only how this one changes.
    recovery
        How the centre can be measured in spite of a threshold: by counting the jets that were
        lost, or by fitting the shape above it. See `thresholds.recovery`.
    """

    core_window: float = DEFAULT_CORE_WINDOW

    name: ClassVar[str]
    small_sample: ClassVar[tuple[float, float]]
    first_order_shift: ClassVar[float]
    always_closes: ClassVar[bool] = False
    has_own_equation: ClassVar[bool] = True
    recovery: ClassVar[Literal["count", "fit"] | None] = None

    @property
    @abstractmethod
    def fewest_jets(self) -> float:
        """With fewer effective jets the error cannot be trusted, or the fit often fails.

        `validation/small_samples.py` shows the pulls down to this number.
        """

    @property
    @abstractmethod
    def preference_for_narrow(self) -> float:
        """In a mixture, a part of width σ pulls on the centre in proportion to σ ** -this."""

    @property
    def window(self) -> float:
        """How many σ on each side of the centre have any effect on it."""
        return math.inf

    @abstractmethod
    def fit(self, rows: Distributions, floors: Floats) -> Floats:
        """For each histogram the centre, the width and their errors, as four columns."""

    @abstractmethod
    def exact(self, quantiles: Floats, log_density: Callable[[], Floats]) -> tuple[Floats, Floats]:
        """The centre and the width of known distributions, one to a row.

        They are given by their `quantiles` at `QUANTILE_SCORES`, and their log density there.
        """

    def influence(self, pulls: Floats) -> tuple[Floats, Floats]:
        """How a jet at each of `pulls` σ from the centre pulls on the centre and on the width.

        The dependence on features is fitted by making both average to what they do for a Gaussian.
        By default the centre is nearly the median: the step of the median's
        influence is spread over ±σ/2 (Huber, Ann. Math. Statist. 35 (1964) 73), which gains
        precision. The width's influence is that of a variance with its tails clipped.
        """
        return np.clip(pulls, -_HUBER_LIMIT, _HUBER_LIMIT), np.minimum(pulls**2, _TAIL_START**2)

    def equation(self, pulls: Floats) -> Floats:
        """ψ for jets at these `pulls`: the centre is where it averages to zero."""
        return self.influence(pulls)[0]

    def allow_for_coarse_bins(self, rows: Distributions, fits: Floats) -> Bools:
        """Use the exact moments where a distribution is narrower than one bin.

        Changes `fits`, and returns which distributions still cannot be resolved.
        """
        mean, deviation = mean_and_deviation(rows)
        centre = np.where(np.isfinite(fits[:, 0]), fits[:, 0], mean)
        widths = np.diff(rows.edges, prepend=-np.inf, append=np.inf)
        step = widths[np.searchsorted(rows.edges, centre)]
        coarse = np.fmin(fits[:, 1], deviation) < step
        if not coarse.any():
            return coarse
        fits[coarse, 2:] = np.hypot(fits[coarse, 2:], step[coarse, None] / np.sqrt(12))
        # When all jets lie this close together, every centre is as good as the exact mean.
        point_like = deviation < np.minimum(step / 2, _POINT_LIKE * np.abs(centre))
        fits[point_like] = fit_moments(rows[point_like])
        return np.asarray(coarse & ~point_like & (step > _COARSEST_BIN * np.abs(centre)))

    def __call__(self, rows: Distributions, floors: Floats | None = None) -> Estimates:
        """Measure each row. Below its floor, a row's shape is taken as unknown."""
        floors = np.full(len(rows), -np.inf) if floors is None else floors
        # Quantiles in the overflow are infinite; the status below reports them.
        with np.errstate(invalid="ignore", divide="ignore"):
            fits = self.fit(rows, floors)
            fits[:, 2:] *= 1 + np.outer(rows.effective_jets**-0.5, self.small_sample)
            overflowing = np.abs(rows.counts[:, [0, -1]]).sum(axis=1) > _OVERFLOWING * rows.weight
            unresolved = self.allow_for_coarse_bins(rows, fits)
        failed = ~np.isfinite(fits).all(axis=1)
        words = np.full(len(rows), status.OK, dtype=object)
        words[failed] = status.FIT_FAILED
        words[unresolved | (failed & overflowing & np.isinf(floors))] = status.OFF_AXIS
        words[rows.effective_jets < self.fewest_jets] = status.TOO_FEW_JETS
        words[rows.weight <= 0] = status.NEGATIVE_WEIGHT
        words[rows.sums[:, W2] == 0] = status.EMPTY
        fits[words != status.OK] = np.nan
        centre, width, centre_error, width_error = fits.T
        return Estimates(centre, width, centre_error, width_error, words)


def mean_and_deviation(rows: Distributions) -> tuple[Floats, Floats]:
    mean, square = (ratio(rows.sums[:, column], rows.weight) for column in (fill.WR, fill.WR2))
    return mean, np.sqrt(np.maximum(square - mean**2, 0))


def fit_moments(rows: Distributions) -> Floats:
    """Centre, width and their errors, one column each. All but the last come from exact sums."""
    sums = rows.sums.T
    weight = rows.weight
    mean, width = mean_and_deviation(rows)
    scatter = np.maximum(sums[fill.W2R2] - 2 * mean * sums[fill.W2R] + mean**2 * sums[fill.W2], 0)
    bessel = np.sqrt(ratio(rows.effective_jets, rows.effective_jets - 1))
    centres = (rows.edges[1:] + rows.edges[:-1]) / 2
    influence = (centres - mean[:, None]) ** 2 - width[:, None] ** 2
    variance_error = ratio(np.sqrt((rows.variances[:, 1:-1] * influence**2).sum(axis=1)), weight)
    width_error = np.where(width > 0, ratio(variance_error, 2 * width), 0)
    return np.column_stack([mean, width, ratio(np.sqrt(scatter), weight) * bessel, width_error])
