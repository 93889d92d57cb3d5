"""A threshold on the reco value, and the truth cells that it biases."""

import math
from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Bools, Floats
from jetcal.response.binning import Span
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.thresholds.known import End

# A bias is tolerated up to half of a cell's statistical error, held between these fractions. The
# lower one is the precision of the fit itself. The upper one stops many sparse regions from hiding
# a large bias that they have in common.
_TOLERATED_BIAS = (0.002, 0.05)
# The window of the mode and the peak moves with the jets, so it needs this many widths of room.
_WINDOW_MARGIN = 0.3
# A suspected threshold matters if it would bias a kept cell by this fraction and this many errors.
_MATTERS = 0.01
_MATTERS_ERRORS = 2
# The error on the median of a Gaussian, in units of σ/√N.
_MEDIAN_NOISE = 1.25


@dataclass(frozen=True)
class Effect:
    """What a threshold does in each truth cell. Shifts and distances are in units of the width.

    Attributes
    ----------
    median_shift, mean_shift
        How far the median and the mean are moved.
    clearance
        The distance from the centre to where the threshold starts to act.
    resolution
        The width as a fraction of the centre.
    jets
        The effective jets from which these were read; zero for an empty cell.
    """

    median_shift: Floats
    mean_shift: Floats
    clearance: Floats
    resolution: Floats
    jets: Floats

    @property
    def error(self) -> Floats:
        """The statistical error on each cell's centre, as a fraction of it."""
        return _MEDIAN_NOISE * self.resolution / np.sqrt(np.maximum(self.jets, 1))

    def bias(self, estimator: Estimator) -> Floats:
        """The bias of each cell as a fraction of its centre; infinite if it cannot be measured."""
        shift = self.median_shift if estimator.always_closes else self.mean_shift
        with np.errstate(invalid="ignore"):  # An infinite shift of a distribution with no width.
            bias = shift * self.resolution
        bias = np.where(self.clearance > estimator.window + _WINDOW_MARGIN, 0, bias)
        return np.where(np.isfinite(bias), bias, np.inf)

    def is_biased(self, estimator: Estimator) -> Bools:
        return ~(self.bias(estimator) <= np.clip(self.error / 2, *_TOLERATED_BIAS))


@dataclass(frozen=True)
class Threshold:
    """Reco jets are lost beyond about `value`, and none is lost on the near side of `clear`.

    `cause` says how it was found, in words that fit into a warning. It `is_known` if the user or
    the layout of the ntuple said that there is one.
    """

    side: End
    value: float
    clear: float
    cause: str
    effect: Effect
    is_known: bool = False

    @property
    def is_sharp(self) -> bool:
        return self.clear == self.value

    def biased_cells(self, estimator: Estimator) -> int:
        """How many cells are biased, counted from its own end of the truth range."""
        order = slice(None) if self.side == "low" else slice(None, None, -1)
        occupied = self.effect.jets[order] > 0
        sound = occupied & ~self.effect.is_biased(estimator)[order]
        count = int(np.argmax(sound)) if sound.any() else len(sound)
        return count if occupied[:count].any() else 0


@dataclass(frozen=True)
class RegionThresholds:
    """The thresholds on the reco value in one region.

    `suspected` is a low threshold that the jets suggest but do not establish. No bin is left out
    for it, nor for a `floor`: a value that reco never falls far below, though no jet is lost.
    """

    found: tuple[Threshold, ...] = ()
    suspected: Threshold | None = None
    floor: float | None = None

    @property
    def clear(self) -> tuple[float, float]:
        """The reco values between which no threshold acts."""
        low = max((t.clear for t in self.found if t.side == "low"), default=-math.inf)
        high = min((t.clear for t in self.found if t.side == "high"), default=math.inf)
        return low, high

    def strongest(self, side: End, estimator: Estimator) -> Threshold | None:
        """The one on this side that biases the most cells, if it biases any."""
        biasing = [t for t in self.found if t.side == side and t.biased_cells(estimator)]
        return max(biasing, key=lambda t: t.biased_cells(estimator), default=None)

    def sound_cells(self, estimator: Estimator, cells: int) -> Span:
        """The run of cells that no threshold biases."""
        low = self.strongest("low", estimator)
        high = self.strongest("high", estimator)
        first = low.biased_cells(estimator) if low else 0
        return first, max(first, cells - (high.biased_cells(estimator) if high else 0))

    def feared_bias(self, estimator: Estimator, cells: int) -> Floats:
        """What the suspected threshold would do to each kept cell; zero unless it matters."""
        if self.suspected is None:
            return np.zeros(cells)
        effect = self.suspected.effect
        bias = np.where(effect.jets > 0, np.nan_to_num(effect.bias(estimator), posinf=0), 0)
        bias[: self.sound_cells(estimator, cells)[0]] = 0
        matters = (bias > np.maximum(_MATTERS, _MATTERS_ERRORS * effect.error)).any()
        return np.where(matters & (bias > _MATTERS), bias, 0)
