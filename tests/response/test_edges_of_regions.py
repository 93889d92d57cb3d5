"""Which regions get which sharp edge, on spectra with no noise."""

import numpy as np
import pytest
from scipy import stats
from support import evenly, filled

from jetcal.kernels.spectrum import EDGES
from jetcal.response.binning import given_binning
from jetcal.response.regions import Regions
from jetcal.response.thresholds import edges, sharp
from jetcal.response.thresholds.known import KnownCuts, PartialCut
from jetcal.response.thresholds.sharp import Edge


def histogram_of(*regions, stored=None):
    """Each region is a list of reco values, all at truth 50."""
    binning = given_binning([50, 55], Regions.from_edges({"eta": list(range(len(regions) + 1))}))
    region = np.repeat(range(len(regions)), list(map(len, regions)))
    return filled(binning, 50, np.concatenate(regions), region=region, stored=stored)


def flat(low, high, jets=2000):
    return np.linspace(low, high, jets, endpoint=False)


def test_the_resolution_is_half_the_68_percent_range_of_reco():
    normal = evenly(stats.norm(40, 5), 2000)
    assert sharp._resolution(histogram_of(normal))(40) == pytest.approx(5, rel=0.01)


@pytest.mark.parametrize(
    ("side", "values", "wanted"),
    [("low", [20, 32], {0: 20, 1: 32}), ("high", [48, 64], {0: 64, 1: 64, 2: 48})],
)
def test_a_region_gets_the_tightest_edge_that_none_of_its_jets_contradicts(side, values, wanted):
    spectra = histogram_of([20, 31.9, 64], [32, 49], [19.9, 48]).spectrum
    found = sharp._innermost(spectra, side, [Edge(side, value, "") for value in values])
    assert {region: edge.value for region, edge in found.items()} == wanted


@pytest.mark.parametrize(("side", "clear"), [("low", 36), ("high", 28)])
def test_an_edge_with_a_spread_is_clear_two_spreads_further_in(side, clear):
    threshold = Edge(side, 32, "", spread=2).threshold(histogram_of(flat(20, 60)), 0)
    assert (threshold.clear, threshold.is_sharp) == (clear, False)


@pytest.mark.parametrize(("side", "value"), [("low", 32), ("high", 64)])
def test_a_stored_edge_is_as_spread_in_raw_terms_as_the_ratio_of_the_jets_near_it(side, value):
    stored = flat(32, 64)
    is_near = np.abs(stored / value - 1) < 0.26
    ratio = np.where(is_near, np.resize([0.7, 0.9], len(stored)), 0.1)
    sparse = stored[is_near][100:109]
    histogram = histogram_of(stored * ratio, sparse, stored=np.append(stored, sparse))
    own, borrowed = (
        sharp._in_raw_terms(Edge(side, value, ""), histogram.stored_spectrum, k) for k in (0, 1)
    )
    assert (own.value, own.spread) == pytest.approx((0.8 * value, 0.1 * value), rel=2e-3)
    assert own.value < borrowed.value < 1.01 * own.value


def test_jets_below_a_given_threshold_show_its_spread():
    histogram = histogram_of([29, 28, 40], [40])
    assert sharp.given_edge(histogram, 0, 32).spread == pytest.approx(np.sqrt(12.5), abs=0.3)
    assert sharp.given_edge(histogram, 1, 32).spread == 0


@pytest.mark.parametrize(("side", "inside", "beyond"), [("low", 33, 31), ("high", 31, 33)])
def test_a_cut_on_some_jets_acts_where_they_drop_or_none_is_beyond(side, inside, beyond):
    """Ten jets against none are a drop, at a chance of one in 1,024."""
    far = 20 if side == "low" else 60
    cut = PartialCut(side, 32, is_on_stored=False)
    regions = [inside] * 10 + [far], [inside] * 9 + [far], [inside] * 10 + [beyond], [inside]

    def cut_in(*lists):
        edges = sharp.partial_edges(histogram_of(*lists), KnownCuts(partial=(cut,)))
        return [region for region, _ in edges]

    assert cut_in(*regions) == [0, 3]
    assert cut_in(*regions[1:]) == [0, 1, 2]


@pytest.mark.parametrize(
    ("top", "resolution", "is_pile"), [(64, 1, True), (70, 5, False), (70, 8, True)]
)
def test_a_pile_at_the_top_is_saturation_if_jets_lie_within_a_width_below(top, resolution, is_pile):
    spectrum = histogram_of([*flat(32, 64), *[top] * 1000]).spectrum[0]
    lower_edge = EDGES[np.searchsorted(EDGES, top, "right") - 1]
    assert edges.find_pile(spectrum, lambda _: resolution) == (lower_edge if is_pile else None)
