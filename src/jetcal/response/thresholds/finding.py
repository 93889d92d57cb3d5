"""The thresholds of every region: from knowledge first, then from edges, then by a test."""

from jetcal.response.estimators import Estimator
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.odd_values import OddValues
from jetcal.response.thresholds import sharp
from jetcal.response.thresholds.known import KnownCuts
from jetcal.response.thresholds.smeared import find_smeared_thresholds
from jetcal.response.thresholds.threshold import RegionThresholds, Threshold

# Thresholds are compared by what they do to this estimator.
_REFERENCE = Estimator("median")
# The test places a turn-on to within this many cells, so nearer than that it is the known one.
_PLACEMENT_CELLS = 2


def _known_thresholds(
    histogram: ResponseHistogram, given: float | None, known: KnownCuts
) -> list[list[Threshold]]:
    regions = range(histogram.binning.regions.count)
    edges = [] if given is None else [(k, sharp.given_edge(histogram, k, given)) for k in regions]
    for side, value in zip(sharp.SIDES, (known.low, known.high), strict=True):
        if value is not None:
            cut = sharp.Edge(side, value, "from the cut on reco", is_known=True)
            edges += [(k, cut) for k in regions]
    edges += [*sharp.stored_edges(histogram, known), *sharp.raw_edges(histogram)]
    thresholds: list[list[Threshold]] = [[] for _ in regions]
    for region, edge in edges:
        thresholds[region].append(edge.threshold(histogram, region))
    return thresholds


def find_thresholds(
    histogram: ResponseHistogram, setting: float | str, known: KnownCuts, odd: OddValues
) -> list[RegionThresholds]:
    """One entry for each region. `setting` is the option reco_threshold.

    A threshold that is given or known is taken to be there, but not to be all there is.
    """
    cells, regions = histogram.binning.cells, histogram.binning.regions.count
    if setting == "none":
        return [RegionThresholds()] * regions
    given = None if isinstance(setting, str) else setting
    found = [RegionThresholds(tuple(t)) for t in _known_thresholds(histogram, given, known)]
    if histogram.is_toy:  # Its model has said all.
        return found
    sound = [each.sound_cells(_REFERENCE, cells) for each in found]
    stops = [stop for _, stop in sound]
    for region, smeared, established in find_smeared_thresholds(histogram, odd, stops):
        explained = sound[region][0]
        if explained and smeared.biased_cells(_REFERENCE) <= explained + _PLACEMENT_CELLS:
            continue
        others = found[region].found
        found[region] = (
            RegionThresholds((*others, smeared))
            if established
            else RegionThresholds(others, suspected=smeared)
        )
    return found
