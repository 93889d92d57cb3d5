"""Truth cells, their runs and their weights, and the grid of regions."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jetcal.kernels import fill
from jetcal.response.binning import WIDEST_CELL, Binning, automatic_binning, given_binning
from jetcal.response.distributions import Distributions
from jetcal.response.grouping import group_cells, sliding_groups
from jetcal.response.regions import Region, Regions, value_inside
from jetcal.response.weights import TruthWeights

INF = np.inf
GRID = Regions.from_edges({"eta": [-1, 0, 2, 3], "rho": [5, 10, 20]})


def cells_with(weights, squares=None):
    sums = np.zeros((len(weights), fill.SUMS))
    sums[:, fill.JETS] = sums[:, fill.W] = weights
    sums[:, fill.W2] = weights if squares is None else squares
    return Distributions(np.arange(2.0), *np.zeros((2, len(weights), 3)), sums)


@pytest.mark.parametrize(
    ("jets", "runs"),
    [
        ([0, 60, 0, 60, 0], [(1, 2), (3, 4)]),
        ([20, 30, 50, 49, 1], [(0, 2), (2, 3), (3, 5)]),
        ([50, 9], [(0, 2)]),
        ([50, 10], [(0, 1), (1, 2)]),
        ([3, 3, 3, 3, 3, 3, 3, 3], [(0, 4), (4, 8)]),
        ([2], [(0, 1)]),
    ],
)
def test_a_run_has_the_usual_jets_and_a_long_or_a_last_one_the_fewest(jets, runs):
    assert group_cells(cells_with(jets), (0, len(jets)), fewest=10, plenty=99, usual=50) == runs


def test_many_jets_make_a_dozen_runs_unless_each_would_have_more_than_plenty():
    cells = cells_with([100] * 24)
    assert [len(group_cells(cells, (0, 24), 10, plenty)) for plenty in (1000, 100)] == [12, 24]


def test_one_huge_weight_costs_only_its_own_cell():
    cells = cells_with([1e6, 30, 30], squares=[1e12, 30, 30])
    assert group_cells(cells, (0, 3), 50, 50) == [(0, 1), (1, 3)]


def test_a_sliding_run_is_the_shortest_with_enough_jets():
    assert sliding_groups(cells_with([5, 0, 5, 20, 1]), 10) == [
        (0, 3),
        (1, 4),
        (2, 4),
        (3, 4),
        (4, 5),
    ]


def truth_weights(cells):
    """Each cell is a list of slices, and each of those a list of weights."""
    slices = [[(len(w), sum(w), np.abs(w).sum(), np.dot(w, w)) for w in cell] for cell in cells]
    powers = 2.0 ** (np.arange(fill.OCTAVES + 1) - fill.OCTAVES // 2)
    octaves = [np.histogram(np.abs(np.hstack(cell)), powers)[0] for cell in cells]
    return TruthWeights(np.array(slices, float), np.array(octaves, float))


def test_weights_are_of_truth_alone_where_nearly_all_slices_are_level():
    level = [[[2, 2.038], [5, 5]]] * 14
    odd = [[[2, 2.042], []], [[-1, -1], [3]], [[], []], [[7], []]]
    assert truth_weights(level + odd).of_truth_alone.tolist() == [True] * 14 + [0, 0, 0, 1]
    assert not truth_weights(level[:8] + odd).of_truth_alone.any()
    assert not truth_weights([[[1], [2]]]).of_truth_alone.any()


def test_the_sizes_of_the_weights_leave_effective_jets():
    found = truth_weights([[[1] * 9, [-16]], [[], []]])
    assert found.mean.tolist() == [2.5, 1]
    assert found.effective_share == pytest.approx([25**2 / 265 / 10, 1])
    assert found.effective_jets_without_heaviest(0.1) == pytest.approx([9, 0])


@given(
    st.lists(st.floats(0.01, 1e4), min_size=2, max_size=6, unique=True).map(sorted), st.booleans()
)
def test_given_bins_are_runs_of_narrow_cells_and_come_back_from_a_file(edges, from_zero):
    edges = [0, *edges] if from_zero else edges
    binning = given_binning(edges, GRID)
    assert [binning.bounds(span) for span in binning.bins] == list(pairwise(edges))
    assert np.diff(np.log(binning.edges[from_zero:])).max() < np.log(WIDEST_CELL) + 1e-9
    assert Binning.from_dict(binning.as_dict(), 3) == binning


def test_automatic_cells_fill_whole_decades():
    edges = automatic_binning(15, 100, Regions()).edges
    assert (edges[0], edges[1], edges[-2], edges[-1]) == (10, 11, 900, 1000)


@given(
    st.lists(
        st.floats(-1e9, 1e9) | st.sampled_from([-INF, INF]), min_size=2, max_size=2, unique=True
    )
)
def test_a_value_inside_a_range_is_finite_and_inside(ends):
    assert min(ends) <= value_inside(*sorted(ends)) <= max(ends)
    assert np.isfinite(value_inside(*sorted(ends)))


@pytest.mark.parametrize(
    ("eta", "region", "is_whole"),
    [
        ((0, 2), 3, True),
        ((0.5, 1), 3, False),
        ((2, 3), 5, True),
        ((1, 2.5), None, False),
        ((-2, -1), None, False),
        ((3, 4), None, False),
    ],
)
def test_a_box_lies_in_one_region_or_in_none(eta, region, is_whole):
    box = Region((("rho", 10, 20), ("eta", *eta)))
    assert GRID.containing(box) == region
    assert GRID.number_of(box) == (region if is_whole else None)
    assert GRID.containing(Region((("eta", *eta),))) is None


def test_regions_open_at_their_ends_and_split_down_to_single_ones():
    assert GRID.opened().edges == ((-INF, 0, 2, INF), (-INF, 10, INF))
    assert Regions.from_edges({"abseta": [1, 2, 3]}).opened().edges == ((0, 2, INF),)
    assert GRID.nearest(5, [0, 3, 2]) == 3
    groups = [group.members.tolist() for group in GRID.everything().with_all_parts()]
    assert groups[:5] == [[0, 1, 2, 3, 4, 5], [0, 1], [0], [1], [2, 3]]
    assert len(Regions.from_edges({"a": range(10)}).everything().parts()) == 4


def test_a_label_places_the_edges_within_the_bin():
    box = Region((("run", 315252, 1e7), ("t", 1.00000012, 1.0000005), ("eta", 1 / 3, INF)), "g")
    assert (
        box.label
        == "run 315252 to 10000000, t 1.00000012 to 1.0000005, eta 0.333333 to inf, flavour g"
    )
