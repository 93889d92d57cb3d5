"""The four ways to say where a distribution is centred and how wide it is."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Bools, Floats
from jetcal.kernels.fill import W2
from jetcal.response import peak, status
from jetcal.response.core import fit_core
from jetcal.response.distributions import Distributions
from jetcal.response.median import fit_median
from jetcal.response.moments import fit_mean, mean_and_deviation

# Below these numbers of effective jets an estimator's error cannot be trusted, or its fit often
# fails; see `validation/small_samples.py`.
_FEWEST_JETS = {"mean": 10, "median": 10, "mode": 50, "peak": 400}

# Large-sample errors run small with few jets. Those of the centre and the width are scaled by
# 1 + c / sqrt(effective jets), with the c that `validation/small_samples.py` finds.
SMALL_SAMPLE = {"mean": (0.0, 1.5), "median": (0.2, 0.0), "mode": (1.3, 2.4), "peak": (2.6, 1.5)}

# A fit that fails with this share of the weight beyond the axis has failed for that reason.
_OVERFLOWING = 0.05
# As fractions of the centre: a distribution this narrow has one centre to the precision of the
# fit, and a bin this wide is too coarse to calibrate with.
_POINT_LIKE, _COARSEST_BIN = 0.002, 0.02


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
class Estimator:
    """`mean`, `median`, `mode` (a Gaussian fit within ±`core_window` σ) or `peak`."""

    name: str
    core_window: float = 1.5

    @property
    def window(self) -> float:
        """How many σ the mode or the peak reads on each side of the centre."""
        return self.core_window if self.name == "mode" else peak.WINDOW

    @property
    def fewest_jets(self) -> float:
        # The information on a core's width falls with the fifth power of its window.
        narrowness = max(peak.WINDOW / self.core_window, 1) if self.name == "mode" else 1
        return _FEWEST_JETS[self.name] * narrowness**5

    @property
    def preference_for_narrow(self) -> float:
        """In a mixture, a part of width σ pulls on the centre in proportion to σ ** -this."""
        if self.name != "mode":
            return {"mean": 0.0, "median": 1.0, "peak": 3.0}[self.name]
        k = self.core_window
        at_ends = 2 * k * math.exp(-k * k / 2) / math.sqrt(2 * math.pi)
        return k * k * at_ends / (math.erf(k / math.sqrt(2)) - at_ends)

    def __call__(self, rows: Distributions, floors: Floats | None = None) -> Estimates:
        """Measure each row. The median and the mode take its shape only from above its floor."""
        floors = np.full(len(rows), -np.inf) if floors is None else floors
        # Quantiles in the overflow are infinite; the status below reports them.
        with np.errstate(invalid="ignore", divide="ignore"):
            fits = fit_mean(rows) if self.name == "mean" else self._fit_shape(rows, floors)
            fits[:, 2:] *= 1 + np.outer(rows.effective_jets**-0.5, SMALL_SAMPLE[self.name])
            overflowing = np.abs(rows.counts[:, [0, -1]]).sum(axis=1) > _OVERFLOWING * rows.weight
            unresolved = np.zeros(len(rows), dtype=bool)
            if self.name != "mean":
                unresolved = _allow_for_coarse_bins(rows, fits)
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

    def _fit_shape(self, rows: Distributions, floors: Floats) -> Floats:
        if self.name == "median":
            return fit_median(rows, floors)
        if self.name == "mode":
            return fit_core(rows, self.core_window, floors)
        return peak.fit_peak(rows)


def _allow_for_coarse_bins(rows: Distributions, fits: Floats) -> Bools:
    """Use exact moments for distributions narrower than a bin, and return those that still fail."""
    mean, deviation = mean_and_deviation(rows)
    centre = np.where(np.isfinite(fits[:, 0]), fits[:, 0], mean)
    step = np.diff(rows.edges, prepend=-np.inf, append=np.inf)[np.searchsorted(rows.edges, centre)]
    coarse = np.fmin(fits[:, 1], deviation) < step
    if not coarse.any():
        return coarse
    fits[coarse, 2:] = np.hypot(fits[coarse, 2:], step[coarse, None] / np.sqrt(12))
    # When all jets lie this close together, every centre is as good as the mean, which is exact.
    point_like = deviation < np.minimum(step / 2, _POINT_LIKE * np.abs(centre))
    fits[point_like] = fit_mean(rows[point_like])
    return np.asarray(coarse & ~point_like & (step > _COARSEST_BIN * np.abs(centre)))
