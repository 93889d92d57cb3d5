"""The few jets that a calibration keeps, to know which values its variables take."""

import numpy as np
import pytest

from jetcal.calibration.typical_jets import TypicalJets

FOUR = TypicalJets(
    truth=[20, 22, 100, 100],
    variables={"eta": [0, -3, 0, 3], "tracks": [1, 2, 3, None]},
)


def test_they_are_spread_evenly_in_the_logarithm_and_remember_the_spectrum():
    truth = 10 / np.random.default_rng(1).uniform(0.1, 1, 200_000)
    variables = {"third": truth / 3, "run": np.full(len(truth), 123456), "gone": truth * np.inf}
    kept = TypicalJets.drawn_from(truth, variables)
    assert kept.truth == pytest.approx(np.geomspace(10, 100, 1500), rel=2e-3)
    assert kept.columns["third"] == pytest.approx(np.array(kept.truth) / 3, rel=1e-3)
    assert set(kept.variables["run"]) == {123456}
    assert set(kept.variables["gone"]) == {None}
    assert kept.spectrum == pytest.approx(np.quantile(truth, np.arange(101) / 100), rel=1e-3)


def test_the_nearest_are_near_in_truth_and_in_the_size_of_eta():
    x = np.array([20.0, 90])
    assert FOUR.nearest(x, None, 2)["eta"].tolist() == [[0, -3], [0, 3]]
    assert FOUR.nearest(x, -3, 2)["eta"].tolist() == [[-3, 3], [3, -3]]
    assert FOUR.nearest(x, None, 5)["eta"][0].tolist() == [0, -3, 0, 3, 0]


def test_the_average_jet_weights_them_by_a_gaussian_and_passes_over_missing_values():
    weights = np.exp(-((np.log(50 / np.array([20, 22, 100])) / 0.6) ** 2) / 2)
    weights *= np.exp(-((np.array([0, 3, 0]) - 1) ** 2) / 2)
    found = FOUR.average(np.array([50.0]), 1)["tracks"]
    assert found == pytest.approx(np.average([1, 2, 3], weights=weights))
    assert np.isfinite(FOUR.average(np.array([1e30]), None)["tracks"])


@pytest.mark.parametrize(("x", "tracks"), [(1, {1, 2}), (23, {1, 2}), (24, {2}), (50, {3})])
def test_a_drawn_jet_is_any_within_15_percent_or_else_the_next(x, tracks):
    assert set(FOUR.draw(np.full(100, x), np.random.default_rng(1))["tracks"]) == tracks
