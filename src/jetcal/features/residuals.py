"""What the surfaces have left: narrow structure, and pairs of features that need a surface.

Two effects need not simply follow one another. The offset from pileup may depend on eta, and a
dead patch lies at one eta and one phi. Such a pair leaves a pattern in the map of the two.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy.special import chdtrc

from jetcal.base.arrays import Floats, Ints
from jetcal.base.findings import Finding
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.surface import SurfaceGrid
from jetcal.features.influence import Influence
from jetcal.features.knots import is_position, map_axis
from jetcal.features.model import FitJets, Residuals
from jetcal.kernels.locate import Indices
from jetcal.response.distributions import ratio
from jetcal.response.regions import Regions
from jetcal.response.response_map import REGION, MapAxis, MapLayout, ResponseMap
from jetcal.response.windows import Miss, Scores

# A faint pattern that spreads over a whole pair shows in no one window. It is sought in this many
# classes of truth and of each feature, among the cosine terms up to each of these orders.
_TRUTH_CLASSES = 4
_FEATURE_CLASSES = 8
_ORDERS = (1, 2, 4, 7)
# The chance that any pair gets a surface for such a pattern without need. That would cost little.
_FALSE_ALARM = 0.01
# Knots or a pair that were not needed cost little, so a miss is sought at generous prior odds.
_ODDS = 0.5
# Taking off the means along each of two features in turn converges within this many rounds.
_MARGIN_ROUNDS = 4
# A miss that is left at the end is named from this size on.
_NOTABLE_MISS = 0.01
# Real detectors have cracks and patches this deep. One is found from five errors on, but the
# resolution is worse inside it, so it takes this many of the errors beside it.
_DEEP_CRACK = 0.1
_ERRORS_TO_SHOW = 7
# For one variable and for two: the name of such a place, and how many would span the detector.
_NARROW = {1: ("narrow crack", 64), 2: ("dead patch", 24)}


def _bins_at_coefficients(along: MapAxis, axis: FeatureAxis) -> tuple[Indices, Sequence[Ints]]:
    """For each coefficient the bin at its place, and all bins as far as its two neighbours."""
    places = axis.positions
    neighbours = np.pad(places, 1, mode="reflect", reflect_type="odd")
    ends = np.clip([neighbours[:-2], neighbours[2:]], along.edges[0], along.edges[-1])
    first, last = (np.searchsorted(along.edges, each, "right") for each in ends)
    around = [*map(np.arange, first, last + 1), np.array([along.size - 1])]
    return along.bins(np.append(places, np.nan)), around


@dataclass(frozen=True)
class Leftover:
    """The `miss` in one map. `smooth_excess` is χ² less its mean, for a clear smooth pattern."""

    residuals: ResponseMap
    scores: Scores
    miss: Miss
    smooth_excess: float

    @property
    def features(self) -> tuple[str, ...]:
        return tuple(name for name in self.residuals.names if name != REGION)

    @property
    def strength(self) -> float:
        """About the χ² that following it would gain; zero if there is nothing to follow."""
        pulls = self.miss.mean / self.residuals.width
        in_windows = float((self.residuals.jets * pulls**2).sum()) if self.miss.boxes else 0
        return max(in_windows, self.smooth_excess)

    def beyond_half_a_width(self) -> "Leftover":
        """What the median shows of another centre. It differs by less where the shape changes."""
        is_far = np.abs(self.miss.mean) > self.residuals.width / 2
        boxes = self.miss.boxes if is_far.any() else []
        miss = replace(self.miss, mean=self.miss.mean * is_far, boxes=boxes)
        return replace(self, miss=miss, smooth_excess=0.0)

    def on_coefficients(self, grid: SurfaceGrid) -> Floats:
        """The size of the miss at each coefficient of a surface, in a shape that goes with them.

        A miss that is narrower than the knots counts in full for the coefficients around it.
        """
        truth = self.residuals.truth
        in_x = np.clip(truth.bins(grid.positions) - 1, 0, len(self.miss.mean) - 1)
        found = np.abs(self.miss.mean)[in_x]
        hidden = self.miss.hidden[in_x]
        for number, along in enumerate(self.residuals.axes, start=1):
            if along.regions:
                own = along.bins(np.arange(float(along.regions.count)))
                around: Sequence[Ints] = list(own[:, None].astype(np.int64))
            else:
                own, around = _bins_at_coefficients(along, grid.axes[number - 1])
            hidden = hidden.take(own, axis=number)
            found = np.stack([found.take(bins, number).max(number) for bins in around], number)
        sizes = np.moveaxis(np.hypot(found, hidden), 0, -1)
        if REGION in self.residuals.names:
            return np.asarray(sizes.swapaxes(0, 1)[:, :, None])
        return np.asarray(sizes.reshape(1, *grid.shape))

    def miss_warnings(self, is_in_band: bool) -> list[Finding]:
        size = np.abs(self.miss.mean).max()
        if not (self.miss.is_certain and size > _NOTABLE_MISS):
            return []
        # The first axis of these maps is not truth itself, so it is left out.
        in_truth, *box = self.miss.boxes[0]
        place = self.residuals.describe((np.ones_like(in_truth), *box))
        covered = "; the band includes that" if is_in_band else ""
        return [
            Finding(
                "unfollowed_structure",
                f"the fit cannot follow the response at {place}, so jets there are off by up to "
                f"{size:.1%}{covered}",
            )
        ]

    def blind_spot_warnings(self) -> list[Finding]:
        """Says where in the detector the jets are too few to show a crack."""
        if not all(map(is_position, self.residuals.names)):
            return []
        kind, bins = _NARROW[len(self.residuals.names)]
        share, places = self.residuals.too_imprecise(
            self.scores, _DEEP_CRACK / _ERRORS_TO_SHOW, bins
        )
        if not places:
            return []
        return [
            Finding(
                "blind_spot",
                f"too few jets to show a {kind} of {_DEEP_CRACK:.0%} at {', '.join(places)} "
                f"({100 * share:.3g}% of the jets), so the fit and its band take the response "
                "as smooth there",
            )
        ]


def _without_margins(scores: Scores) -> Scores:
    """Take off what depends on only one variable of a pair, which has a surface already."""
    for axis in (1, 2) * _MARGIN_ROUNDS:
        # The variance stands in for the slope, which negative weights can take through zero.
        score, size = (s.sum(axis, keepdims=True) for s in (scores.score, scores.usual_variance))
        common = np.nan_to_num(ratio(score, size)) * scores.usual_variance
        scores = replace(scores, score=scores.score - common)
    return scores


def _smooth_excess(scores: Scores, chance: float) -> float:
    classes = []
    for axis, count in enumerate((_TRUTH_CLASSES, _FEATURE_CLASSES, _FEATURE_CLASSES)):
        along = np.moveaxis(scores.usual_variance, axis, 0).sum(axis=(1, 2))
        share_below = (np.cumsum(along) - along / 2) / max(along.sum(), 1e-300)
        classes.append(1.0 * (np.arange(count)[:, None] == (count * share_below).astype(int)))
    score, _, variance = scores.summed(classes)
    terms = scipy.fft.dctn(np.nan_to_num(ratio(score, np.sqrt(variance))), norm="ortho")
    excess = 0.0
    for order in _ORDERS:
        own = terms[: order + 1, 1 : order + 1, 1 : order + 1]
        chi2 = float((own**2).sum())
        if chdtrc(own.size, chi2) < chance / len(_ORDERS):
            excess = max(excess, chi2 - own.size)
    return excess


def layout_for(sample: FitJets, names: Sequence[str], regions: Regions) -> MapLayout:
    """In place of truth, the maps have the centre that the first fit gives it."""
    low = sample.centre.min()
    high = sample.centre.max()
    axes = [map_axis(name, sample.ascending(name)) for name in sorted(names)]
    return MapLayout(MapAxis.of_truth(low, high * (1 + 1e-9)), axes, regions)


@dataclass(frozen=True)
class ResidualMaps:
    """The pass that maps reco over the model's centre."""

    layout: MapLayout

    def empty(self) -> dict[str, Floats]:
        return self.layout.empty()

    def add(self, residuals: Residuals, sums: dict[str, Floats]) -> None:
        jets = residuals.jets
        response = ratio(jets.reco, residuals.centre)
        self.layout.add(jets.centre, response, residuals.weight, jets.variables, sums)

    def leftovers(self, sums: Mapping[str, Floats], influence: Influence) -> list[Leftover]:
        """The strongest first. What depends on truth alone is left to the curve."""
        pairs = math.comb(len(self.layout.variables), 2)
        found = []
        for residuals in self.layout.maps(sums):
            scores = residuals.scores(influence.psi, relative=True)
            excess = 0.0
            if len(residuals.axes) == 2:
                scores = _without_margins(scores)
                if REGION not in residuals.names:
                    excess = _smooth_excess(scores, _FALSE_ALARM / pairs)
            found.append(
                Leftover(residuals, scores, residuals.search.miss(scores.shifted, _ODDS), excess)
            )
        return sorted(found, key=lambda leftover: -leftover.strength)
