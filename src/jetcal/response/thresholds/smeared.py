"""Thresholds with no sharp edge, found by `turn_on` in groups of neighbouring regions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logsumexp, softmax

from jetcal.base.arrays import Floats
from jetcal.response.distributions import ratio
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.odd_values import OddValues
from jetcal.response.regions import RegionGroup
from jetcal.response.thresholds.selection_model import TurnOns
from jetcal.response.thresholds.tails import read_cells
from jetcal.response.thresholds.threshold import Effect, Threshold
from jetcal.response.thresholds.turn_on import Evidence, LowCells, weigh_turn_ons

# The prior odds of an unannounced cut in a sample, and equally of a turn-on unrelated to reco.
# Groups of regions share them in proportion to their size, which allows for the many tests.
_PRIOR_ODDS = 0.125
# The prior odds that a group has the cut that was established in a larger group around it.
_INHERITED_ODDS = 3.0
# Bins are left out from the first probability, and a warning is given from the second. An
# inherited cut has been established once already, so it needs less.
_ESTABLISHED = 0.95
_SUSPECTED = 1 / 3
_STILL_ESTABLISHED = 0.5
_STILL_SUSPECTED = 0.1
# A smeared cut counts as ending this many of its own widths above its middle, where 98% pass.
_CLEAR_WIDTHS = 2
# The model is poor where few jets pass, which can misplace the end of a deep cut. So the search
# is repeated from these multiples of the lowest x, and the end that reaches furthest is kept.
_LATER_STARTS = (1.5, 2.25)
# The prior odds of a floor against a cut. It takes a regressed or a clipped value to have one.
_FLOOR_ODDS = 0.01
_NEGLIGIBLE_WEIGHT = 1e-6


@dataclass(frozen=True)
class _Finding:
    """A cut: the log of its posterior over the candidates, and the cells that showed it."""

    log_weights: Floats
    low: LowCells
    established: bool

    @cached_property
    def weights(self) -> Floats:
        return np.asarray(softmax(self.log_weights))


@dataclass(frozen=True)
class SmearedThreshold:
    """What the test found in one region."""

    region: int
    threshold: Threshold
    established: bool


def _posterior(
    low: LowCells, evidence: Evidence, odds: float, inherited: Floats | float
) -> tuple[float, Floats]:
    """The probability of a cut, and the log of its posterior over the candidates.

    `odds` are spread evenly over the candidates, and `inherited` is the log of further prior odds.
    """
    prior = np.log(odds / len(evidence.of_cut))
    with_cut = np.logaddexp(prior, inherited) + evidence.of_cut
    no_cut = np.logaddexp(0, prior + logsumexp(evidence.of_counts)) + low.log_chance_without_cut
    return float(expit(logsumexp(with_cut) - no_cut)), with_cut - logsumexp(with_cut)


def _judge(
    low: LowCells, candidates: TurnOns, odd: OddValues, share: float, around: _Finding | None
) -> _Finding | None:
    """Test one group of regions, with the result for the larger group `around` it as a prior."""
    inherited: Floats | float = -np.inf
    establishing = _ESTABLISHED
    suspecting = _SUSPECTED
    if around and around.established:
        inherited = np.log(_INHERITED_ODDS) + around.log_weights
        establishing = _STILL_ESTABLISHED
        suspecting = _STILL_SUSPECTED

    def view(rows: LowCells) -> tuple[float, Floats]:
        evidence = weigh_turn_ons(rows, candidates, odd)
        return _posterior(rows, evidence, share * _PRIOR_ODDS, inherited)

    views = [view(low)]
    if views[0][0] < suspecting and not (around and around.established):
        return around  # A suspicion stands, since a part of a group knows less than the whole.
    views += map(
        view, filter(None, (low.only(low.x >= start * low.x[0]) for start in _LATER_STARTS))
    )
    best = max(probability for probability, _ in views)
    if best < suspecting:
        return None
    # Once any view has established the cut, the others need less to say how far it reaches.
    established = best >= establishing
    limit = _STILL_ESTABLISHED if established else suspecting
    passing = (weights for probability, weights in views if probability >= limit)
    furthest = max(passing, key=lambda weights: np.exp(weights) @ candidates.end)
    return _Finding(furthest, low, established)


def _worst_above(shifts: Floats) -> Floats:
    """Give each cell the largest shift at or above it.

    A cut on only some of the jets leaves the cells far below it unbiased, but a curve cannot be
    fitted across the gap.
    """
    return np.maximum.accumulate(shifts[::-1])[::-1]


def _threshold(
    histogram: ResponseHistogram, region: int, candidates: TurnOns, finding: _Finding
) -> Threshold:
    """The finding as it acts on the cells of one region."""
    weights = finding.weights
    low = finding.low
    candidates = candidates[weights > _NEGLIGIBLE_WEIGHT]
    weights = weights[weights > _NEGLIGIBLE_WEIGHT]
    # Half of the jets pass where the uncut median meets the cut. That median is continued down
    # from the upper rows, which the cut spares.
    spared = len(low.x) // 2
    midpoint = candidates.scale.truth(float(weights @ candidates.midpoint))
    value = low.median[spared] + low.slope[spared] * (midpoint - low.x[spared])
    blur = weights @ np.sqrt(1 - candidates.correlation**2) * low.width[:spared].max()

    cells = histogram.unweighted_cells(region)
    _, (lower, median, upper), jets = read_cells(cells)
    depth = candidates.depth(np.array(histogram.binning.edges[:-1]))
    effect = Effect(
        median_shift=_worst_above(weights @ candidates.marks(depth)[..., 0]),
        mean_shift=_worst_above(weights @ candidates.mean_shift(depth)),
        # The end of a smeared cut is not known well enough to fit a core above it.
        clearance=np.ones(len(cells)),
        resolution=ratio((upper - lower) / 2, np.abs(median)),
        jets=jets * histogram.truth_weights().effective_share,
    )
    # Never sharp, since even for ρ = 1 the value is only known to a fraction of the width.
    clear = value + _CLEAR_WIDTHS * max(blur, low.width[0] / 4)
    return Threshold("low", float(value), float(clear), "low reco values are missing", effect)


def find_floor(
    histogram: ResponseHistogram, odd: OddValues, unsaturated_cells: int
) -> float | None:
    """The value that reco stays above, if the lowest jets look cut though none is missing.

    A regression does that: it never predicts much less than it was trained on. The numbers of
    jets tell it from a cut, and need all regions together for that.
    """
    cells = histogram.unweighted_cells(histogram.binning.regions.everything().members)
    low = LowCells.of(cells, np.array(histogram.binning.edges), unsaturated_cells, odd.rounding)
    if low is None or low.multimodal:
        return None
    evidence = weigh_turn_ons(low, low.candidates(), odd)
    of_floor = np.log(_FLOOR_ODDS) + logsumexp(evidence.of_shapes)
    of_nothing = np.log(len(evidence.of_shapes) / _PRIOR_ODDS)
    others = [logsumexp(evidence.of_cut), logsumexp(evidence.of_counts), of_nothing]
    return float(low.quantiles[0, 0]) if of_floor > logsumexp(others) else None


def find_smeared_thresholds(
    histogram: ResponseHistogram, odd: OddValues, unsaturated_cells: Sequence[int]
) -> Iterator[SmearedThreshold]:
    """One for each region that may have one.

    All regions are tested together, then in ever smaller groups. A group keeps the cut of the one
    around it unless its own jets speak against that, so sparse regions are protected and
    well-filled ones decide for themselves.
    """
    regions = histogram.binning.regions
    edges = np.array(histogram.binning.edges)

    def low_cells(group: RegionGroup) -> LowCells | None:
        stop = min(unsaturated_cells[region] for region in group.members)
        return LowCells.of(histogram.unweighted_cells(group.members), edges, stop, odd.rounding)

    whole = regions.everything()
    if (everything := low_cells(whole)) is None:
        return
    candidates = everything.candidates()

    def findings() -> Iterator[tuple[int, _Finding]]:
        # Not recursive: a function that refers to itself would keep the histogram in memory.
        waiting: list[tuple[RegionGroup, _Finding | None]] = [(whole, None)]
        while waiting:
            group, finding = waiting.pop()
            low = everything if group is whole else low_cells(group)
            if low is not None and not low.multimodal:
                finding = _judge(low, candidates, odd, len(group.members) / regions.count, finding)
            if low is not None and (parts := group.parts()):
                waiting += [(part, finding) for part in reversed(parts)]
            elif finding is not None:
                yield from ((region, finding) for region in group.members.tolist())

    for region, finding in findings():
        threshold = _threshold(histogram, region, candidates, finding)
        yield SmearedThreshold(region, threshold, finding.established)
