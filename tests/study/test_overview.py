"""The few lines in which a closure table and a comparison are shown."""

import numpy as np
import pytest

from jetcal.base.table import Table
from jetcal.study.closure_table import ClosureTable, bin_labels, overview_rows, worst_row
from jetcal.study.comparison import ComparisonTable


def closure_table(low, high, **columns):
    low, high = np.array(low, float), np.array(high, float)
    usual = {"estimator": "mean", "status": "ok", "jets": 100, "closure": 1.0}
    usual |= {"closure_error": 0.01, "response": 0.8, "resolution": 0.1}
    given = {name: np.array(values) for name, values in columns.items()}
    return ClosureTable({"x_low": low, "x_high": high, "x": (low + high) / 2} | usual | given)


def test_closure_is_pooled_by_its_errors_and_the_rest_by_jets():
    table = closure_table(
        [10, 20, 30],
        [20, 30, 40],
        status=["ok", "ok", "threshold"],
        jets=[300, 100, 999],
        closure=[1.0, 1.05, 9],
        closure_error=[0.02, 0.01, 0.01],
        resolution=[np.nan, 0.1, 0.1],
    )
    pooled = {"estimator": "mean", "x_low": 10, "x_high": 30, "bins": 2, "jets": 400, "x": 17.5}
    pooled |= {"closure": 1.04, "closure_error": 0.02 / 5**0.5, "response": 0.8, "resolution": None}
    assert overview_rows(table, ranges=1) == [pytest.approx(pooled)]


@pytest.mark.parametrize(("top", "meeting"), [(30, [30, 40]), (50, [42, 42])])
def test_ranges_that_would_overlap_meet_at_a_round_value(top, meeting):
    lower, upper = overview_rows(closure_table([10, 20, 40, 100], [20, top, 100, 140]), ranges=2)
    assert [lower["x_high"], upper["x_low"]] == meeting


@pytest.mark.parametrize(("error", "worst"), [(0.009, 0), (0.011, 1)])
def test_the_worst_bin_is_furthest_off_beyond_two_errors(error, worst):
    table = closure_table([1, 2], [2, 3], closure=[0.95, 1.03], closure_error=[error, 0])
    assert worst_row(table) == worst


def test_a_narrow_bin_is_named_by_its_middle():
    assert bin_labels(closure_table([100, 100], [101.9, 102.1])) == ["100.95", "100-102.1"]


def test_many_regions_get_a_line_each_with_their_clearest_miss():
    table = closure_table(
        [10, 20, 30] * 2,
        [20, 30, 40] * 2,
        eta_low=[0] * 3 + [1] * 3,
        eta_high=[1] * 3 + [2] * 3,
        status=["threshold"] * 4 + ["ok"] * 2,
        closure=[9, 9, 9, 9, 1.01, 0.95],
    )
    shown = table._by_region()
    assert shown.rows == [
        ["mean", "eta 0 to 1", "300", "0 of 3", "", "", ""],
        ["mean", "eta 1 to 2", "300", "2 of 3", "20-40", "0.950 ± 0.010", "35"],
    ]
    assert shown.troubled == {0, 1}
    assert not ClosureTable(dict(table.where(status="ok")))._by_region().troubled


def test_a_comparison_is_summed_up_where_both_were_fitted():
    columns = {
        "name": np.repeat(["first", "second", "third"], 4),
        "reco": np.tile([10.0, 20, 30, 40], 3),
        "eta": 1.5,
        "fitted": np.array([0, 1, 1, 1, 1, 1, 1, 0, 1, 0, 0, 0], bool),
        "ratio": np.tile([9, 1.01, 0.93, 9], 3),
    }
    assert ComparisonTable(dict(Table(columns)))._printout().rows == [
        ["second", "0.9700", "5.00%", "-7.00% at 30 GeV, eta 1.50"],
        ["third", "no common range", "", ""],
    ]
