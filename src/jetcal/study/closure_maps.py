"""The closure of a finished calibration in fine cells of truth and of each one or two features."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.chain import Chain
from jetcal.histograms.profiles import ProfileLayout
from jetcal.response.distributions import ratio
from jetcal.response.estimators import estimator_named
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.histogram_set import RAW, HistogramSet
from jetcal.response.response_map import MapAxis, ResponseMap
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.response.windows import Box, Scores
from jetcal.study.feature_closure import statuses_by_threshold

_MEDIAN = estimator_named("median")
# A step towards a far centre covers about one width, so this many reach any.
_STEPS_TO_THE_CENTRE = 10
# From one part of a detector to another, a growing tail moves the median against the mode by up to
# this many widths.
_CHANGE_OF_SHAPE = 0.25
# The closure has to be known within the tolerance in this many parts of one variable, each about
# half a jet wide in eta, and in this many parts each way of a pair.
_PARTS = {1: 48, 2: 8}


@dataclass(frozen=True)
class Excess:
    """A window whose closure lies beyond a limit, and ln of the chance of that anywhere."""

    log_chance: float
    box: Box


@dataclass(frozen=True)
class ClosureMap:
    estimator: Estimator
    response: ResponseMap

    def _scores(self, estimator: Estimator, shift: Floats | float) -> Scores:
        """A centre that only stands in for the calibration's own tells how that one changes."""
        stands_in = estimator is not self.estimator or not estimator.has_own_equation
        return self.response.scores(estimator.equation, shift, relative=stands_in)

    @property
    def _is_short_sighted(self) -> bool:
        """The mode and the peak take no notice of jets far from where they look.

        The median does, and moves with them to within `_shape_margin`.
        """
        return bool(np.isfinite(self.estimator.window))

    @property
    def _shape_margin(self) -> Floats:
        return _CHANGE_OF_SHAPE * self.response.width

    def clearest_excess(self, tolerance: float) -> Excess:
        limits: list[tuple[Estimator, Floats | float]] = [(self.estimator, tolerance)]
        if self._is_short_sighted:
            limits.append((_MEDIAN, tolerance + self._shape_margin))
        found = []
        for estimator, limit in limits:
            for sign in (1, -1):
                scores = self._scores(estimator, sign * limit)
                outwards = replace(scores, score=sign * scores.score)
                found.append(Excess(*self.response.search.clearest_excess(outwards)))
        return min(found, key=lambda excess: excess.log_chance)

    def closure_in(self, box: Box) -> tuple[float, float]:
        """The closure of a window, at which its score is zero, and its error."""
        members = [chosen[None].astype(np.float64) for chosen in box]
        shift = 0.0
        for estimator in [_MEDIAN, self.estimator] if self._is_short_sighted else [self.estimator]:
            for _ in range(_STEPS_TO_THE_CENTRE):
                score, slope, variance = self._scores(estimator, shift).summed(members)
                shift += float(np.nan_to_num(ratio(score, slope)).item())
        return 1 + shift, float(ratio(np.sqrt(variance), slope).item())

    def miss(self) -> Floats:
        """The closure less 1 in each cell, as far as it stands out from the noise."""
        search = self.response.search
        own = search.miss(partial(self._scores, self.estimator)).mean
        if not self._is_short_sighted:
            return own
        far = search.miss(partial(self._scores, _MEDIAN)).mean
        return np.where(np.abs(far) > 2 * self._shape_margin, far, own)

    def too_imprecise(self, tolerance: float) -> tuple[float, list[str]]:
        """The share of the jets in parts whose error exceeds the tolerance, and where those are."""
        scores = self._scores(self.estimator, 0.0)
        return self.response.too_imprecise(scores, tolerance, _PARTS[len(self.response.axes)])


def _maps_of_profiles(layout: ProfileLayout, filled: HistogramSet) -> list[ResponseMap]:
    """A histogram file of format 2 has no maps, so its coarse profiles have to do."""
    found = []
    for name, edges in layout.chain.smooth_in.items():
        if (table := filled.profiles.get(layout.key(name))) is not None:
            rows = layout.distributions(table, len(table) - 1)
            truth = MapAxis("truth", np.array(layout.truth_edges))
            found.append(ResponseMap.of_rows(truth, MapAxis(name, np.array(edges)), rows))
    return found


def closure_maps(
    filled: HistogramSet, chain: Chain, thresholds: Sequence[RegionThresholds]
) -> list[ClosureMap]:
    """For the variables that the chain is smooth in, without the truth bins that a cut biases."""
    layout = ProfileLayout(chain, filled.binning)
    tables = {name: filled.profiles.get(layout.key(name)) for name in layout.maps.axes}
    maps = layout.maps.maps({name: table for name, table in tables.items() if table is not None})
    found = []
    for response in maps or _maps_of_profiles(layout, filled):
        cells = np.searchsorted(filled.binning.edges, response.truth.edges * (1 - 1e-9)).tolist()
        spans = list(itertools.pairwise(cells))
        words = statuses_by_threshold(spans, chain.estimator, filled[RAW], thresholds)
        if (unbiased := response.within(np.array(words) == "")).squares.any():
            found.append(ClosureMap(chain.estimator, unbiased))
    return found
