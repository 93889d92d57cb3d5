"""Which cells a threshold costs, given what it does to each."""

import numpy as np
import pytest

from jetcal.response.estimators import estimator_named
from jetcal.response.thresholds.known import KnownCuts, PartialCut
from jetcal.response.thresholds.threshold import Effect, RegionThresholds, Threshold

MEAN, MEDIAN, MODE = map(estimator_named, ("mean", "median", "mode"))


def effect(bias, jets=1e8, clearance=0.0):
    """The mean's bias is twice the median's."""
    bias, jets, clearance = np.broadcast_arrays(np.array(bias, float), jets, clearance)
    return Effect(5 * bias, 10 * bias, clearance, np.full(len(bias), 0.2), jets)


def threshold(bias, side="low", clear=10.0, **options):
    return Threshold(side, 10.0, clear, "", effect(bias, **options))


@pytest.mark.parametrize(("jets", "tolerated"), [(1e8, 0.002), (100, 0.0125), (1, 0.05)])
def test_a_bias_is_tolerated_up_to_half_an_error_within_limits(jets, tolerated):
    found = effect(tolerated * np.array([0.45, 0.55, 0.99, 1.01, np.nan]), jets)
    assert found.is_biased(MEDIAN).tolist() == [False, False, False, True, True]
    assert found.is_biased(MEAN).tolist() == [False, True, True, True, True]


def test_the_core_is_spared_once_its_window_is_clear():
    found = effect([0.1, 0.1], clearance=[1.79, 1.81])
    assert found.is_biased(MODE).tolist() == [True, False]
    assert found.is_biased(MEDIAN).all()


@pytest.mark.parametrize(
    ("bias", "jets", "count"),
    [
        ([1, 1, 0, 1], [9, 9, 9, 9], 2),
        ([1, 0, 0, 0], [9, 0, 9, 9], 2),
        ([1, 1, 0, 0], [0, 0, 9, 9], 0),
        ([1, 1, 1, 1], [9, 9, 9, 9], 4),
    ],
)
def test_cells_are_lost_up_to_the_first_sound_one_with_jets(bias, jets, count):
    assert threshold(bias, jets=jets).biased_cells(MEDIAN) == count
    assert threshold(bias[::-1], "high", jets=jets[::-1]).biased_cells(MEDIAN) == count


def test_of_several_thresholds_the_innermost_count():
    low = [threshold([1, 0, 0, 0, 0], clear=11), threshold([1, 1, 0, 0, 0], clear=14)]
    high = [threshold([0, 0, 0, 0, 1], "high", 800), threshold([0] * 5, "high", 900)]
    found = RegionThresholds((*low, *high))
    assert (found.clear, found.sound_cells(MEDIAN, 5)) == ((14, 800), (2, 4))
    assert RegionThresholds().clear == (-np.inf, np.inf)
    overlapping = RegionThresholds((low[1], threshold([1] * 5, "high")))
    assert overlapping.sound_cells(MEDIAN, 5) == (2, 2)


@pytest.mark.parametrize(
    ("jets", "feared"),
    [(1e8, [0, 0.05, 0.011, 0, 0]), (110, [0, 0.05, 0.011, 0, 0]), (90, [0] * 5)],
)
def test_a_suspected_cut_matters_in_kept_cells_from_two_errors_on(jets, feared):
    suspected = threshold([0.3, 0.05, 0.011, 0.009, 0.5], jets=[jets] * 4 + [0])
    found = RegionThresholds((threshold([1, 0, 0, 0, 0]),), suspected)
    assert found.feared_bias(MEDIAN, 5) == pytest.approx(feared)


def test_cuts_on_a_skim_come_on_top_of_its_own():
    partial = [PartialCut("low", value, False) for value in (25, 30)]
    first = KnownCuts(10, 900, "Jet_pt", 15, 800, (partial[0],))
    second = KnownCuts(12, 950, "other", None, 700, (partial[1],))
    assert second.combined_with(first) == KnownCuts(12, 900, "Jet_pt", 15, 700, tuple(partial))
