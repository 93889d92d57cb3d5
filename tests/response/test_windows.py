"""The search in windows, and the maps that it reads, against plain sums over jets."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, norm
from support import signed_weights

from jetcal.response.estimators import estimator_named
from jetcal.response.regions import Regions
from jetcal.response.response_map import MapAxis, MapLayout
from jetcal.response.windows import Scores, Search, Windows


@given(occupied=st.lists(st.booleans(), min_size=1, max_size=70).filter(any), turn=st.booleans())
def test_windows_share_one_prior_and_hold_each_bin_alone_and_all_together(occupied, turn):
    occupied = np.array(occupied)
    for windows in (Windows.along_variable(occupied, turn), Windows.along_truth(occupied, False)):
        members = windows.members[:, occupied]
        assert windows.prior.sum() == pytest.approx(1)
        assert members[members.sum(axis=1) == 1].sum(axis=0).tolist() == [1] * occupied.sum()
        assert members[-1].all()
        # An empty bin is held if its two occupied neighbours are, and never at either end.
        for empty in np.flatnonzero(~occupied):
            before, after = (
                np.flatnonzero(occupied[:empty]),
                empty + np.flatnonzero(occupied[empty:]),
            )
            ends = [*before[-1:], *after[:1]]
            wanted = windows.members[:, ends].all(axis=1) & (len(ends) == 2)
            assert windows.members[:, empty].tolist() == wanted.tolist()


def test_periodic_windows_start_at_every_bin_and_run_round():
    members = Windows.along_variable(np.ones(6, bool), periodic=True).members
    of_three = {tuple(row) for row in members[members.sum(axis=1) == 3]}
    assert of_three == {tuple(np.roll([1, 1, 1, 0, 0, 0], k)) for k in range(6)}


def measured(miss, error):
    return Scores.of_measurements(miss / error**2, np.full(miss.shape, error**-2))


def test_noise_is_taken_for_an_excess_no_more_often_than_its_chance_says():
    rng, trials, shape = np.random.default_rng(1), 1000, (4, 100)
    search = Search(np.ones(shape, bool), (False,))
    log_chances = [
        search.clearest_excess(measured(rng.normal(0, 1, shape), 1.0))[0] for _ in range(trials)
    ]
    alarms = np.sum(np.array(log_chances) < np.log(0.1))
    assert binom.sf(alarms - 1, trials, 0.1) > 0.001
    # The windows overlap, so the rule is cautious, but not by so much as to waste the test.
    assert alarms > 0.1 * trials / 6


def test_a_miss_is_found_across_the_seam_and_noise_leaves_nearly_nothing():
    rng, true = np.random.default_rng(2), np.zeros((4, 40, 32))
    search = Search(np.ones(true.shape, bool), (False, True))
    noise = rng.normal(0, 0.02, true.shape)
    assert np.abs(search.miss(measured(noise, 0.02).shifted).mean).max() < 0.002
    true[:, 10:14, [30, 31, 0, 1]] = -0.05
    miss = search.miss(measured(true + noise, 0.02).shifted)
    assert miss.is_certain
    assert np.abs(miss.mean - true).max() < 4 * 0.02 / np.sqrt(np.count_nonzero(true))
    assert np.flatnonzero(miss.boxes[0][2]).tolist() == [0, 1, 30, 31]


@pytest.fixture(scope="module")
def mapped():
    rng = np.random.default_rng(3)
    x, eta = rng.uniform(10, 20, 400_000), rng.uniform(-1, 3, 400_000)
    eta[:1000] = np.nan
    response = 1 + 0.1 * (rng.gamma(9, 1 / 3, len(x)) - 2.8) + 0.01 * (eta > 1)
    weight = signed_weights(rng, len(x))
    layout = MapLayout(MapAxis.of_truth(10, 20), [MapAxis("eta", np.arange(3.0))], Regions())
    tables = layout.empty()
    layout.add(x, response, weight, {"eta": eta}, tables)
    (found,) = layout.maps(tables)
    bins = np.where(np.isnan(eta), 4, np.searchsorted([0, 1, 2], eta, "right"))
    return found, bins, response, weight


def test_a_map_has_numpys_sums_with_bins_beyond_the_edges_and_for_a_missing_value(mapped):
    found, bins, _, weight = mapped
    assert found.weights.sum(axis=-1)[0] == pytest.approx(np.bincount(bins, weight))
    assert found.squares.sum(axis=-1)[0] == pytest.approx(np.bincount(bins, weight**2))
    places = found.axes[0].describe_each(np.array([1, 0, 1, 1, 1], bool))
    assert places == ["eta below 0", "eta above 1", "eta missing"]


@pytest.mark.parametrize("shift", [0, 0.013, -0.04])
@pytest.mark.parametrize("name", ["mean", "median", "mode"])
def test_the_scores_of_a_map_are_those_of_its_single_jets(mapped, name, shift):
    found, bins, response, weight = mapped
    equation, width = estimator_named(name).equation, found.width.item()
    scores = found.scores(equation, shift)
    each = weight * equation((response - 1 - shift) / width)
    wanted = np.bincount(bins, each) / np.sqrt(np.bincount(bins, each**2))
    pulls = (scores.score / np.sqrt(scores.own_variance))[0]
    # A bin does not know on which side of a step in ψ its jets lie, which adds noise of 0.3.
    assert pulls == pytest.approx(wanted, abs=3 * 0.3, rel=0.05)


def test_the_posterior_of_a_window_is_that_of_a_normal_prior():
    search = Search(np.ones((1, 1), bool), (False,))
    log_support, size, variance = search._posterior(measured(np.array([[0.06]]), 0.02))
    shift = np.linspace(-0.3, 0.3, 6001)
    density = norm.pdf(shift, 0, 0.05) * norm.pdf(0.06, shift, 0.02) * 1e-4
    mean = np.average(shift, weights=density)
    assert np.exp(log_support) == pytest.approx(density.sum() / norm.pdf(0.06, 0, 0.02))
    assert size == pytest.approx(mean)
    assert variance == pytest.approx(np.average((shift - mean) ** 2, weights=density))


@pytest.mark.parametrize(
    ("odds", "boxes", "is_certain"), [(0.9, 0, False), (1.1, 1, False), (30, 1, True)]
)
def test_a_miss_is_taken_from_even_odds_on_and_weighted_by_its_probability(odds, boxes, is_certain):
    """These are the odds after the jets, from prior ones that are 25 times the usual."""
    search = Search(np.ones((1, 1), bool), (False,))
    share = 0.05**2 / (0.05**2 + 0.02**2)
    miss = 0.02 * np.sqrt((2 * np.log(odds / 0.5) - np.log(1 - share)) / share)
    found = search.miss(measured(np.array([[miss]]), 0.02).shifted, odds=0.5)
    assert (len(found.boxes), found.is_certain) == (boxes, is_certain)
    if not boxes:
        assert found.mean == pytest.approx(share * miss * odds / (1 + odds))


def test_a_map_knows_the_width_and_the_effective_jets_of_its_cells(mapped):
    found, bins, response, weight = mapped
    assert found.width.item() == pytest.approx(
        np.ptp(np.quantile(response, norm.cdf([-1, 1]))) / 2, rel=0.02
    )
    assert found.jets[0] == pytest.approx(
        np.bincount(bins, weight) * weight.sum() / (weight @ weight)
    )
