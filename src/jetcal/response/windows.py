"""The search for a miss of unknown place and width, in truth and up to two other variables.

Jets are sorted into fine cells, and a *window* is a box of neighbouring cells. Windows come in all
widths, and each is a test of whether its jets are shifted. A narrow one finds a crack, and a wide
one a small shift that many jets share. Each window has a share of one prior, so the many tests
are counted once. The same search places the knots of a surface, widens its band, gives the
verdict and measures the source NonClosure.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy  # Its parts load on first use, and `jetcal fill` needs none.

from jetcal.base.arrays import Bools, Floats, Ints, along_axes
from jetcal.response.distributions import ratio

Box = tuple[Bools, ...]
"""For each axis, which of its bins a window holds."""

# Widths grow by this factor, and windows of one width start a quarter of it apart. Some window
# then has about 95% of the significance of any miss.
_GROWTH = math.sqrt(2)
_STARTS_PER_WIDTH = 4
# The prior of a miss: its size as a fraction, and the odds that there is one more. Those are low,
# so that noise is not taken for one.
_TYPICAL_MISS = 0.05
_ODDS_OF_A_MISS = 0.02
# An error has to cover the misses that are too faint to be found, of which there may be this many.
_HIDDEN_MISSES = 3.0
_MOST_MISSES = 30


@dataclass(frozen=True)
class Windows:
    """Runs of bins along one axis. Row w of `members` is 1 for the bins of window w."""

    members: Floats
    prior: Floats

    @classmethod
    def along_variable(cls, occupied: Bools, periodic: bool) -> "Windows":
        count = max(int(occupied.sum()), 1)
        widths = _GROWTH ** np.arange(math.ceil(math.log(count, _GROWTH)) + 1, dtype=np.float64)
        return cls._of_widths(occupied, widths, _STARTS_PER_WIDTH, periodic)

    @classmethod
    def along_truth(cls, occupied: Bools, is_coarse: bool) -> "Windows":
        """Halves, quarters and so on. Most misses are at all truth, which has half the prior."""
        count = max(int(occupied.sum()), 1)
        halvings = 2 if is_coarse else math.ceil(math.log2(count))
        widths = np.ceil(count / 2.0 ** np.arange(halvings + 1))
        even = cls._of_widths(occupied, widths, 1 if is_coarse else 2, periodic=False)
        prior = np.append(even.prior[:-1], max(even.prior[:-1].sum(), even.prior[-1]))
        return cls(even.members, prior / prior.sum())

    @classmethod
    def _of_widths(cls, occupied: Bools, widths: Floats, starts: int, periodic: bool) -> "Windows":
        """Runs of the occupied bins, the widest last. All widths share the prior equally."""
        bins = np.flatnonzero(occupied)
        count = len(bins)
        firsts = []
        lengths = []
        prior = []
        for width in np.unique(np.minimum(np.rint(widths), count)).astype(int):
            last = count - 1 if periodic and width < count else count - width
            own = np.append(np.arange(0, last, max(width // starts, 1)), last)
            firsts.append(own)
            lengths.append(np.full(len(own), width))
            prior.append(np.full(len(own), 1 / len(own)))
        first = np.concatenate(firsts)[:, None]
        last = first + np.concatenate(lengths)[:, None] - 1
        # An empty bin lies half way between two occupied ones. A window that holds both holds it
        # too, and so has no split in its range.
        position: Floats = np.cumsum(occupied) - np.where(occupied, 1, 0.5)
        # Only a periodic window runs beyond the last bin, and then goes on with the first.
        members = (position >= first) & (position <= last) | (position <= last - count)
        members &= (position >= 0) & (position <= count - 1)
        return cls(members.astype(np.float64), np.concatenate(prior) / len(prior))


def sum_in_boxes(values: Floats, members: list[Floats]) -> Floats:
    """`members` has a matrix for each axis, with windows as its rows and bins as its columns."""
    return along_axes(values, [matrix.T for matrix in members])


@dataclass(frozen=True)
class Scores:
    """How the jets of each cell pull on their centre. The first axis is truth.

    If the centre of a cell is off by a small fraction δ, its `score` is about δ × `slope`. The
    score's variance is estimated twice: from the cell's own jets, and from those of its whole bin
    in truth. Either can be too small by chance, so a window takes the larger.
    """

    score: Floats
    slope: Floats
    own_variance: Floats
    usual_variance: Floats

    @classmethod
    def of_measurements(cls, weighted_miss: Floats, precision: Floats) -> "Scores":
        """From the sums of miss / error² and of 1 / error² in each cell."""
        return cls(weighted_miss, precision, precision, precision)

    def shifted(self, miss: Floats) -> "Scores":
        """The scores once `miss` has been taken off each cell, to first order."""
        return replace(self, score=self.score - self.slope * miss)

    def summed(self, members: list[Floats]) -> tuple[Floats, Floats, Floats]:
        """The score, the slope and the variance of each box that `members` make."""
        variance = np.maximum(
            sum_in_boxes(self.own_variance, members), sum_in_boxes(self.usual_variance, members)
        )
        return sum_in_boxes(self.score, members), sum_in_boxes(self.slope, members), variance


@dataclass(frozen=True)
class Miss:
    """The posterior `mean` of the shift of each cell, and the rms of faint ones that stay `hidden`.

    `boxes` are the windows that more likely than not hold a miss, the clearest first.
    `is_certain` says that the first would be one even at the lowest prior odds.
    """

    mean: Floats
    hidden: Floats
    boxes: list[Box]
    is_certain: bool


@dataclass(frozen=True)
class Search:
    """All windows over the `occupied` cells of a map. `periodic` is for the axes after truth."""

    occupied: Bools
    periodic: tuple[bool, ...]

    def occupied_along(self, axis: int) -> Bools:
        return np.asarray(self.occupied.any(axis=tuple(set(range(self.occupied.ndim)) - {axis})))

    @cached_property
    def _windows(self) -> list[Windows]:
        truth, *others = map(self.occupied_along, range(self.occupied.ndim))
        # Two variables make so many windows that truth has to do with few.
        is_coarse = sum(own.sum() > 1 for own in others) > 1
        variables = map(Windows.along_variable, others, self.periodic)
        return [Windows.along_truth(truth, is_coarse), *variables]

    @cached_property
    def _members(self) -> list[Floats]:
        return [windows.members for windows in self._windows]

    @cached_property
    def _log_prior(self) -> Floats:
        return np.asarray(sum(np.ix_(*(np.log(windows.prior) for windows in self._windows))))

    def _box(self, number: int | np.intp) -> Box:
        place = np.unravel_index(number, self._log_prior.shape)
        return tuple(members[k] > 0 for members, k in zip(self._members, place, strict=True))

    def clearest_excess(self, scores: Scores) -> tuple[float, Box]:
        """The window whose score is most clearly positive, after ln of its chance.

        That is the chance of so clear a window anywhere if no cell's score is positive on average:
        its own chance over its share of the prior, which is the weighted rule of Bonferroni.
        """
        score, _, variance = scores.summed(self._members)
        pulls = np.nan_to_num(ratio(score, np.sqrt(variance))).ravel()
        # Only a window beyond one error can have a small chance, and the others take time.
        candidates: Ints = np.append(np.flatnonzero(pulls > 1), 0)
        log_chances = (
            scipy.special.log_ndtr(-pulls[candidates]) - self._log_prior.ravel()[candidates]
        )
        best = np.argmin(log_chances)
        return float(log_chances[best]), self._box(candidates[best])

    def _posterior(self, scores: Scores) -> tuple[Floats, Floats, Floats]:
        """For each window: ln of its prior times its Bayes factor, and its shift with the variance.

        Its jets measure the shift as m = score / slope, with the precision p = slope² / variance.
        A priori the shift is normal about zero with the width τ, so that

            v = 1 / (p + 1 / τ²),   shift = v p m,   Bayes factor = √(v / τ²) exp(shift² / 2v)

        (Wakefield, Genet. Epidemiol. 33 (2009) 79). `size_variance` is v, and `evidence` p m.
        """
        score, slope, variance = scores.summed(self._members)
        gain = np.divide(
            slope, variance, out=np.zeros_like(slope), where=(slope > 0) & (variance > 0)
        )
        size_variance = 1 / (gain * slope + _TYPICAL_MISS**-2)
        evidence = gain * score
        size = evidence * size_variance
        log_bayes_factor = (size * evidence + np.log(size_variance / _TYPICAL_MISS**2)) / 2
        return self._log_prior + log_bayes_factor, size, size_variance

    def _in_cells(self, of_windows: Floats) -> Floats:
        """For each cell, the sum over the windows that hold it."""
        return along_axes(of_windows, self._members)

    def miss(
        self, scores_without: Callable[[Floats], Scores], odds: float = _ODDS_OF_A_MISS
    ) -> Miss:
        """The miss of each cell, as a sum of shifted windows that are found one after another.

        `scores_without` gives the scores once a miss has been taken off, and `odds` are those
        of each further window before the jets are seen. Each window is averaged
        over its posterior, so edges are as soft as they are uncertain, and noise leaves nearly
        nothing. This is a forward pass of the "sum of single effects" (Wang, Sarkar, Carbonetto
        and Stephens, J. R. Stat. Soc. B 82 (2020) 1273).
        """
        mean = np.zeros(self.occupied.shape)
        boxes = []
        is_certain = False
        for _ in range(_MOST_MISSES):
            log_support, size, size_variance = self._posterior(scores_without(mean))
            log_odds = math.log(odds) + log_support
            largest = log_odds.max()
            relative = np.exp(log_odds - largest)
            total = largest + math.log(relative.sum())
            mean += self._in_cells(relative * size) * math.exp(largest - np.logaddexp(0, total))
            if total < 0:
                break
            is_certain |= total > math.log(odds / _ODDS_OF_A_MISS)
            boxes.append(self._box(np.argmax(log_odds)))
        # Faint misses in different places do not exclude each other, so each cell has its own odds.
        faint = _HIDDEN_MISSES * np.exp(np.minimum(log_support, -math.log(odds)))
        hidden = self._in_cells(faint * (size**2 + size_variance)) / (1 + self._in_cells(faint))
        return Miss(mean, np.sqrt(hidden), boxes, is_certain)
