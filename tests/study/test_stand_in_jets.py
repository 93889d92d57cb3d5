"""The jets that stand in for a user's histogram, against the densities that filled it."""

import numpy as np
import pytest
from scipy import stats

from jetcal.sources import stand_ins
from jetcal.sources.stand_ins import StandIns, truth_in_bins

TRUTH_EDGES = np.geomspace(20, 320, 5)


@pytest.mark.parametrize("power", [1.5, 5])
def test_truth_lies_in_its_bins_as_a_power_law_has_it(power):
    weights = -np.diff(TRUTH_EDGES ** (1 - power))
    in_bins = [stats.truncpareto(power - 1, 2, scale=low) for low in TRUTH_EDGES[:-1]]
    wanted = np.transpose([(each.mean(), each.median(), each.std()) for each in in_bins])
    found = truth_in_bins(TRUTH_EDGES, weights, np.full(4, 1000))
    assert np.array(found) == pytest.approx(wanted, rel=1e-3)


def test_too_few_jets_show_no_slope_and_a_bin_from_zero_is_flat():
    mean, _, _ = truth_in_bins(np.array([0, 10, 20, 40.0]), np.array([9, 5, 1.0]), np.full(3, 3))
    assert mean == pytest.approx([5, 10 / np.log(2), 20 / np.log(2)], rel=1e-3)


def jets_of(values, count):
    edges = np.array([1, 1.5, 2, 3, 4.0])
    return StandIns.of(
        values[None, None], np.array([[count]]), edges, np.array([[30.0]]), np.ones(1)
    )


def test_they_follow_a_straight_density_inside_uneven_bins():
    count = 30_000
    jets = jets_of(np.diff(np.array([1, 1.5, 2, 3, 4.0]) ** 2), count)
    own, values = jets.draw(0, count)
    assert values == pytest.approx(np.sqrt(1 + 15 * (np.arange(count) + 0.5) / count), abs=2e-4)
    assert jets.weight[own].sum() == pytest.approx(15)
    assert jets.draw(10_000, 10_500)[1] == pytest.approx(values[10_000:10_500], abs=2e-4)


def test_a_bin_of_negative_weight_is_set_off_against_the_next():
    own, values = jets_of(np.array([4, -1, 3, 4.0]), 100).draw(0, 100)
    assert np.histogram(values, [1, 1.5, 2, 3, 4])[0].tolist() == [40, 0, 20, 40]
    assert np.bincount(own).tolist() == [40, 20, 40]


def test_their_number_is_limited_and_their_weight_is_kept():
    jets = jets_of(np.ones(4), 10 * stand_ins.MOST_JETS)
    assert len(jets) == stand_ins.MOST_JETS
    assert jets.weight * len(jets) == pytest.approx(4)


@pytest.mark.parametrize("quantity", ["response", "reco"])
def test_wide_bins_add_to_the_width_as_sheppard_says(quantity):
    edges = np.linspace(-1, 3, 41)
    values = np.diff(stats.norm(1, 0.2).cdf(edges))[None, None]
    table = stand_ins._Table(quantity, None, np.zeros(2), np.ones(2), edges, values, values)
    added = 0.1**2 / 12 + 0.05**2 * (quantity == "reco")
    variance = 0.2**2 + 2 * 0.1**2 / 12
    found = table.widening(np.array([[2.0]]), np.array([[0.1]]), np.array([[True]]))
    assert found == pytest.approx(np.sqrt(variance / (variance - added)) - 1, rel=1e-4)
