"""The thresholds of every region: those that are known, sharp edges, and smeared cuts."""

from dataclasses import replace

from jetcal.response.estimators import estimator_named
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.odd_values import OddValues
from jetcal.response.thresholds import sharp
from jetcal.response.thresholds.known import KnownCuts
from jetcal.response.thresholds.smeared import find_floor, find_smeared_thresholds
from jetcal.response.thresholds.threshold import RegionThresholds, Threshold

# Thresholds are compared by what they do to this estimator.
_REFERENCE = estimator_named("median")
# The test places a turn-on to within this many cells, so nearer than that it is the known one.
PLACEMENT_CELLS = 2


def _known_thresholds(
    histogram: ResponseHistogram, given: float | None, known: KnownCuts
) -> list[list[Threshold]]:
    regions = range(histogram.binning.regions.count)
    edges = [] if given is None else [(k, sharp.given_edge(histogram, k, given)) for k in regions]
    for side, value in zip(sharp.ENDS, (known.low, known.high), strict=True):
        if value is not None:
            cut = sharp.Edge(side, value, "from the cut on reco", is_known=True)
            edges += [(k, cut) for k in regions]
    edges += [*sharp.stored_edges(histogram, known), *sharp.partial_edges(histogram, known)]
    edges += sharp.raw_edges(histogram)
    thresholds: list[list[Threshold]] = [[] for _ in regions]
    for region, edge in edges:
        thresholds[region].append(edge.threshold(histogram, region))
    return thresholds


def _is_the_same(smeared: Threshold, known: Threshold | None) -> bool:
    """Whether the test has only found the known threshold again."""
    if known is None:
        return False
    return smeared.biased_cells(_REFERENCE) <= known.biased_cells(_REFERENCE) + PLACEMENT_CELLS


def _with_floor(thresholds: RegionThresholds, floor: float) -> RegionThresholds:
    """An edge that only the spectrum shows is the floor itself."""
    kept = tuple(t for t in thresholds.found if t.is_known or t.side == "high")
    return replace(thresholds, found=kept, floor=floor)


def find_thresholds(
    histogram: ResponseHistogram,
    setting: float | str,
    known: KnownCuts,
    odd: OddValues,
    sharp_only: bool = False,
) -> list[RegionThresholds]:
    """The thresholds of each region. `setting` is the option reco_threshold.

    The search for a smeared cut is made even if a threshold is known, since there may be two.
    """
    cells = histogram.binning.cells
    regions = histogram.binning.regions.count
    if setting == "none":
        return [RegionThresholds()] * regions
    given = None if isinstance(setting, str) else setting
    found = [RegionThresholds(tuple(t)) for t in _known_thresholds(histogram, given, known)]
    if sharp_only or histogram.is_toy:  # A toy has no threshold but that of its model.
        return found
    stops = [each.sound_cells(_REFERENCE, cells)[1] for each in found]
    if (floor := find_floor(histogram, odd, min(stops))) is not None:
        return [_with_floor(each, floor) for each in found]
    for smeared in find_smeared_thresholds(histogram, odd, stops):
        others = found[smeared.region]
        if not _is_the_same(smeared.threshold, others.strongest("low", _REFERENCE)):
            found[smeared.region] = (
                RegionThresholds((*others.found, smeared.threshold))
                if smeared.established
                else RegionThresholds(others.found, suspected=smeared.threshold)
            )
    return found
