"""What a sharp cut does to Gaussian jets, and how it is undone, against closed forms."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr
from support import distributions_of, evenly

from jetcal.kernels.spectrum import EDGES
from jetcal.response.odd_values import is_spike
from jetcal.response.thresholds import edges, recovery, tails
from jetcal.response.thresholds.recovery import OtherLoss

SCORES = evenly(stats.norm, 100_000)
WIDTH = 0.2


def above(depth):
    """Jets about 1, without those more than `depth` widths below it."""
    return 1 + WIDTH * SCORES[-depth < SCORES]


@pytest.mark.parametrize("depth", [0.5, 1.5, 3])
def test_the_uncut_gaussian_is_found_from_its_upper_side(depth):
    cut = np.array([1 - WIDTH * depth])
    found = recovery._uncut_gaussian(distributions_of([above(depth)]), cut)
    assert np.ravel(found) == pytest.approx([1, WIDTH], abs=0.01 * WIDTH)


@pytest.mark.parametrize("side", ["low", "high"])
@pytest.mark.parametrize("depth", [1.8, 2.5])
def test_the_effect_of_a_cut_covers_the_shift_that_the_jets_show(side, depth):
    sign = 1 if side == "low" else -1
    responses = 1 + sign * (above(depth) - 1)
    truth_edges = np.array([50, 55] if side == "low" else [45, 50])
    value = 50 * (1 - sign * WIDTH * depth)
    effect = tails.effect_of_cut(distributions_of([responses]), truth_edges, side, value, 0, False)
    median = np.median(responses)
    width = np.ptp(np.quantile(responses, ndtr([-1, 1]))) / 2
    assert effect.clearance == pytest.approx(abs(median - value / 50) / width, rel=0.01)
    assert effect.resolution == pytest.approx(width / median, rel=0.01)
    assert effect.error == pytest.approx(1.25 * width / median / len(responses) ** 0.5, rel=0.01)
    # The tail is continued as an exponential, which for a Gaussian is on the safe side.
    assert 1 < effect.median_shift / (abs(median - 1) / WIDTH) < 2
    assert 1 < effect.mean_shift / (abs(responses.mean() - 1) / WIDTH) < 3


@pytest.mark.parametrize("depth", [0, 1, 2.5])
def test_the_share_that_a_gaussian_has_lost_follows_from_two_quantiles(depth):
    low, median = np.quantile(above(depth), ndtr([-1, 0]))
    distance = (median - (1 - WIDTH * depth)) / (median - low)
    assert tails._lost_if_gaussian(distance) == pytest.approx(ndtr(-depth), rel=0.01)


def test_an_exponential_tail_is_continued_below_the_cut():
    fall = 0.1
    rows = distributions_of([0.5 + stats.expon(0, fall).ppf(ndtr(SCORES))])
    # Here the jets thin out away from the cut, so the tail is taken as nearly level.
    level = tails._SLOWEST_FALL / (1 - tails._SLOWEST_FALL) * (1 - np.exp(-1))
    found = tails._lost_at_least_and_most(rows, np.array([0.5]), np.array([2 * fall]))
    assert np.ravel(found) == pytest.approx([level, level], rel=0.02)
    responses = 1.5 - stats.expon(0, fall).ppf(ndtr(SCORES))
    kept = responses[responses > 1.2]
    least, most = tails._lost_at_least_and_most(
        distributions_of([kept]), np.array([1.2]), np.array([2 * fall])
    )
    lost = len(responses) / len(kept) - 1
    assert 0.9 * lost < least < lost < most < 1.1 * lost


def test_losses_of_regions_are_pooled_by_their_rows():
    pooled = OtherLoss.pooled([OtherLoss(0.1, 0.04, 1), OtherLoss(), OtherLoss(0.02, 0.01, 3)])
    assert (pooled.share, pooled.error, pooled.rows) == pytest.approx((0.04, 0.0125, 4))
    assert pooled.at_most == pytest.approx(0.065)
    assert [OtherLoss(0.05, error, 1).is_too_large for error in (0.014, 0.016)] == [True, False]


def test_the_chance_for_a_ramp_is_even_on_ramps():
    """The jets of a ramp lie at the roots of the times of a Poisson process."""
    rng = np.random.default_rng(1)
    chances = []
    for _ in range(3000):
        distance = np.sqrt(np.cumsum(rng.exponential(size=400)))
        near, both = np.searchsorted(distance[1:] - distance[0], [5, 10])
        chances.append(edges._chance_for_a_ramp(near, both - near, 0.5))
    alarms = np.sum(np.array(chances) < 0.2)
    # Counts are whole numbers, which makes the test a little cautious.
    assert 0.1 * 3000 < alarms < stats.binom.ppf(0.999, 3000, 0.2)


@pytest.mark.parametrize("side", ["low", "high"])
def test_a_step_is_placed_at_the_edge_of_its_bin_and_a_ramp_is_none(side):
    low, high = EDGES[np.searchsorted(EDGES, [20, 60])]

    def step_in(distribution):
        spectrum = np.pad(np.rint(1e6 * np.diff(distribution.cdf(EDGES))), 1)
        return edges.find_step(spectrum, side, lambda _: 20, 1e-3)

    assert step_in(stats.uniform(low, high - low)) == (low if side == "low" else high)
    assert step_in(stats.triang(0.5, low, high - low)) is None


@pytest.mark.parametrize(
    ("counts", "spikes"),
    [
        ([3, 3, 19, 3, 3], [2]),
        ([3, 3, 18, 3, 3], []),
        ([1, 1, 14, 1, 1], []),
        ([2, 90, 80, 2, 2, 2], [1, 2]),
        ([2, 90, 80, 70, 2, 2], []),
        ([1, 500], []),
    ],
)
def test_a_spike_stands_far_above_all_neighbours_but_one(counts, spikes):
    assert np.flatnonzero(is_spike(np.array(counts, float))).tolist() == spikes


def test_the_chance_for_a_ramp_averages_over_the_jets_missed_before_the_first():
    def chance(missed):
        foot, end = np.sqrt([missed, missed + 9])
        share = (((foot + end) / 2) ** 2 - missed) / 9
        return stats.binom.sf(5, 9, share)

    assert edges._chance_for_a_ramp(6, 3, 0.5) == pytest.approx(
        stats.expon.expect(chance), rel=0.01
    )


def test_a_spread_cut_has_its_loss_read_from_a_spread_further_in():
    """Just below a sharp end there are no jets, so read there, nothing would seem lost."""
    rows = distributions_of([above(1.5)])
    value, edges = 50 * (1 - 1.5 * WIDTH), np.array([50, 55])
    sharp, spread = (
        tails.effect_of_cut(rows, edges, "low", value, own, False).median_shift for own in (0, 3)
    )
    assert spread >= sharp > 0
