"""The pieces that messages and tables are made of."""

import numpy as np
import pytest

from jetcal.base.display import MOST_ROWS, Printout, with_error
from jetcal.report.typical_curves import describe_variables, round_values
from jetcal.response.regions import Regions
from jetcal.response.response_map import MapAxis
from jetcal.study.diagnostics.wording import (
    count_and_share,
    in_regions,
    some_of,
    truth_ranges,
    value_range,
)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.96449, 0.0016, "0.9645 ± 0.0016"),
        (1234.5, 230, "1234 ± 230"),
        (1, 1e-12, "1.0000000 ± 0.0000000"),
        (0.5, 0, "0.5000"),
        (0.5, np.inf, "0.5000"),
        (np.nan, 1, ""),
    ],
)
def test_digits_follow_the_error(value, error, text):
    assert with_error(value, error) == text


def test_long_lists_are_cut_short_and_say_so():
    assert [some_of("abcde"[:n]) for n in (3, 5)] == ["a; b; c", "a; b; c and 2 more"]
    bins = [(50, 60), (10, 30), (15, 20), (30, 35), (70, 80), (90, 95), (100, 110)]
    assert truth_ranges(bins) == "truth 10 to 35 and 50 to 60 and 70 to 80 GeV, and 2 more ranges"
    assert count_and_share(1234, 50_000) == "1,234 of 50,000 (2.47%)"


@pytest.mark.parametrize(
    ("edges", "chosen", "text"),
    [
        ([0, 1, 2, 3], [0, 2], " in 2 of 3 regions (eta 0 to 1; eta 2 to 3)"),
        ([0, 1, 2, 3], [0, 1, 2], " in all 3 regions"),
        ([0, 1], [0], " in every region"),
    ],
)
def test_regions_are_named(edges, chosen, text):
    assert in_regions(Regions.from_edges({"eta": edges}), chosen) == text


@pytest.mark.parametrize(
    ("edges", "chosen", "texts"),
    [
        ([1.23456, 2.34567], [0, 1, 0, 0], ["a 1.23 to 2.35"]),
        ([100.12345, 100.23456], [0, 1, 0, 0], ["a 100.1 to 100.2"]),
        ([1, 2], [1, 1, 1, 0], ["a of any value"]),
    ],
)
def test_a_range_has_the_digits_that_tell_its_ends_apart(edges, chosen, texts):
    assert MapAxis("a", np.array(edges)).describe_each(np.array(chosen, bool)) == texts


def test_a_range_of_regions_names_its_ends():
    axis = MapAxis.of_regions(Regions.from_edges({"eta": [0, 1, 2, 3, 4]}))
    chosen = np.array([0, 1, 0, 1, 1, 0, 0], bool)
    assert axis.describe_each(chosen) == ["eta 0 to 1", "eta 2 to 3 up to eta 3 to 4"]


def test_a_long_table_keeps_its_troubled_rows():
    rows = [(f"row{k}",) for k in range(MOST_ROWS + 5)]
    printout = Printout("Title", ["name"], rows, troubled=frozenset({MOST_ROWS + 4}))
    words = printout.text().split()
    assert [word for word in words if word[-1].isdigit()][-3:] == [
        f"row{MOST_ROWS - 2}",
        f"row{MOST_ROWS + 4}",
        "5",
    ]
    assert printout.html().count("background") == 1


def test_a_narrow_terminal_gives_up_optional_columns_in_order():
    printout = Printout(
        "Title", ["aaa", "bbb", "ccc"], [["1", "22222", "3"]], optional=["ccc", "aaa"]
    )
    assert [printout._fitting([0], width) for width in (15, 14, 10, 9)] == [
        [0, 1, 2],
        [0, 1],
        [0, 1],
        [1],
    ]


def test_plots_take_round_values_and_state_the_other_variables():
    assert round_values(18, 2100).tolist() == [20, 50, 200, 500]
    assert round_values(25, 60).tolist() == [30, 50]
    assert round_values(60, 90).tolist() == [73]
    held = {"rho": np.array([14.2]), "tracks": np.array([3, np.nan, 19.1]), "a": np.array([np.nan])}
    assert describe_variables(held).split() == ["ρ", "14", "GeV,", "tracks", "3", "to", "19"]


def test_a_range_of_equal_values_is_one_value():
    assert [value_range(each) for each in ([30, 20, 25], [20, 20.001])] == ["20 to 30", "20"]
