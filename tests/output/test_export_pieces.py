"""The bins, polynomials and probes that exports are made of."""

import numpy as np
import pytest
from export_helpers import loaded
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Polynomial
from scipy import stats

import jetcal
from jetcal.calibration.calibration import chain_of
from jetcal.calibration.official import nodes
from jetcal.calibration.official.atlas import MOST_TERMS
from jetcal.calibration.official.text import correction_from_text
from jetcal.calibration.steps.step import apply_steps
from jetcal.exports import eta_bins
from jetcal.exports.agreement import Probes
from jetcal.exports.atlas.eta_jes import _best_polynomial
from jetcal.exports.correctionlib_json.cells import CellTable
from jetcal.exports.correctionlib_json.factors import Factor, in_turn
from jetcal.exports.cubic_pieces import pieces_of_function
from jetcal.response.regions import Regions


def evaluator(node, inputs, formulas=()):
    return loaded(nodes.correction("a", "", inputs, node, formulas))


@given(st.floats(0.01, 6, width=64) | st.sampled_from([0.5, 2.5, 3.0]))
def test_a_mirrored_edge_sorts_jets_in_single_precision_as_abseta_does(edge):
    near = np.float32(edge) * (1 + np.float32(2**-23) * np.arange(-2, 3, dtype=np.float32))
    near = near.astype(np.float64)
    assert ((-near < eta_bins.mirrored(edge)) == (near >= edge)).all()


def test_bins_cover_all_eta_and_the_outer_ones_stand_for_their_inner_edge():
    edges = eta_bins.all_eta(eta_bins.signed_edges([0, 1.3], True), [1.3 + 1e-9, 2])
    assert edges == pytest.approx([-99, -1.3, 0, 1.3, 2, 99], rel=1e-6)
    assert eta_bins.bin_middles([-99, -1, 2, 99]) == pytest.approx([-1.001, 0.5, 2.001])
    assert [eta_bins.bin_middles(each) for each in ([-99, 99], [0, 1, 3])] == [[0], [0.5, 2]]


def test_bins_share_the_change_of_the_jet_that_changes_most():
    def edges(change, most):
        return eta_bins.edges_at_equal_change(
            lambda e: np.array([-(e**2), e**2 / 2]), [0, 1], change, most
        )

    assert edges(0.26, 99) == pytest.approx(np.sqrt(np.linspace(0, 1, 5)), abs=1e-4)
    assert [len(edges(0.01, 7)), len(edges(5, 7))] == [8, 2]


def test_the_best_polynomial_misses_the_next_power_by_chebyshevs_bound():
    t = np.linspace(-1, 1, 400)
    terms = _best_polynomial(t + 3, t**MOST_TERMS, np.ones(400))
    worst = np.abs(Polynomial(terms)(t + 3) - t**MOST_TERMS).max()
    assert worst == pytest.approx(2.0 ** (1 - MOST_TERMS), rel=0.02)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_cubic_pieces_hold_their_tolerance_with_few_to_spare(tolerance):
    pieces = pieces_of_function(np.sqrt, np.array([1, 1000.0]), tolerance)
    y = np.geomspace(1.0001, 999.9, 5000)
    k = np.searchsorted(pieces.knots, y) - 1
    found = np.polynomial.polynomial.polyval(y - pieces.knots[k], pieces.terms[k].T, tensor=False)
    assert np.histogram(pieces.probes(), pieces.knots)[0].min() >= 5
    # Halving a piece divides its error by 16, and the worst lies between the points of the check.
    assert tolerance / 20 < np.abs(found / np.sqrt(y) - 1).max() < 1.5 * tolerance


def test_a_jump_cannot_be_written_as_pieces():
    with pytest.raises(jetcal.JetcalError, match="from 1 to 9 cannot be written"):
        pieces_of_function(lambda y: y + (y > np.pi), np.array([1, 9.0]), 1e-4)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
@pytest.mark.parametrize("start", [-1, 2000])
def test_a_table_of_boxes_holds_its_tolerance_near_zero_and_far_from_it(tolerance, start):
    def calibrate(points):
        y, a, b = points.T
        return y * (1.1 + 0.1 * np.sin(2 * (a - start)) * np.exp(b) + 2 / y)

    edges = [np.array([10, 30, 100.0]), start + np.array([0, 2.0]), np.array([0, 1.0])]
    table = CellTable(["y", "a", "b"], [], tolerance, least_scale=1)
    written = evaluator(table.node(calibrate, edges, 10_000), table.inputs, table.formulas)
    points = np.random.default_rng(1).uniform(
        *np.transpose([e[[0, -1]] for e in edges]), (20_000, 3)
    )
    worst = np.abs(written.evaluate(*points.T) * points[:, 0] / calibrate(points) - 1).max()
    assert tolerance / 10 < worst < 1.2 * tolerance


@pytest.mark.parametrize("keep_sign", [False, True])
@pytest.mark.parametrize("lowest", [0, 0.5])
def test_the_nodes_for_regions_pick_what_the_regions_do(keep_sign, lowest):
    regions = Regions.from_edges({"abseta": [lowest, 1, 2.5], "flavour": ["uds", "g"]})
    node = nodes.by_region(regions, [0.0, 1.0, 2.0, 3.0], str, outside=4.0, keep_sign=keep_sign)
    grids = np.meshgrid(np.arange(-3, 3.1, 0.25), [-21, -3, 0, 1, 4, 5, 21, 22.0])
    eta, flavour = (grid.ravel() for grid in grids)
    wanted = regions.locate({"abseta": np.abs(eta), "flavour": flavour}, len(eta))
    assert evaluator(node, ["abseta", "flavour"]).evaluate(eta, flavour).tolist() == wanted.tolist()


def test_the_worst_probe_is_named_and_a_missing_value_is_the_worst_of_all():
    probes = Probes(np.array([10, 20, 30.0]), {"eta": np.arange(3.0)})
    wanted = np.array([np.nan, 0, 40])
    assert probes.worst(np.array([5, 0.25, 44]), wanted) == (0.25, "reco = 20, eta = 1")
    assert probes.worst(np.array([5, 0, np.nan]), wanted) == (np.inf, "reco = 30, eta = 2")


@pytest.mark.parametrize("top", [-1, 0, 3.75, 5.25])
def test_a_jet_on_the_top_edge_of_cms_text_lies_inside(top):
    text = f"{{1 JetEta 1 JetPt [0] Correction L2Relative}}\n-6 {top} 3 1 100 1.5"
    correction = loaded(correction_from_text(text, "a"))
    assert correction.evaluate(np.array([top, top + 1e-6]), 50.0).tolist() == [1.5, 1]


@pytest.mark.parametrize(("most", "boxes"), [(1, 4), (7, 7)])
def test_boxes_that_run_short_are_used_up_exactly(most, boxes):
    table = CellTable(["y"], [], tolerance=1e-12, least_scale=1)
    node = table.node(lambda points: np.sqrt(points[:, 0]), [np.array([1, 10, 100.0])], most)

    def leaves(node):
        return sum(map(leaves, node["content"])) if node["nodetype"] == "binning" else 1

    assert leaves(node) == boxes


def test_scrambled_probes_reach_ten_times_further_and_keep_eta_with_its_size():
    eta = np.linspace(-3, 3, 5000)
    found = Probes(np.geomspace(20, 200, 5000), {"eta": eta, "abseta": np.abs(eta)}).scrambled()
    assert (found.reco.min(), found.reco.max()) == pytest.approx((2, 2000), rel=0.02)
    assert (np.sort(found.variables["eta"]) == eta).all()
    assert (found.variables["abseta"] == np.abs(found.variables["eta"])).all()


def test_probes_like_the_fit_have_its_range_and_its_resolution(calibration):
    chain = chain_of(calibration)
    probes = Probes.like_the_fit(chain, 20_000)
    assert (probes.truth.min(), probes.truth.max()) == pytest.approx((15, 600), rel=0.1)
    calibrated = apply_steps(chain.steps, probes.reco, probes.variables)
    width = chain.resolution_and_error(probes.truth, probes.variables)[0]
    pulls = (calibrated / probes.truth - 1) / width
    assert stats.kstest(pulls[probes.truth > 40], stats.t(8).cdf).pvalue > 1e-3


def test_factors_in_turn_each_get_the_value_that_those_before_have_left():
    def factor(formula):
        return Factor(nodes.formula_reference(0, [2.0]), [nodes.formula(formula, "y")], {}, "")

    node, formulas = in_turn([factor("1+[0]/x"), factor("[0]"), factor("x/[0]")], "y")
    y = np.array([1.0, 8])
    found = evaluator(node, ["JetEta", "y"], formulas).evaluate(0.0, y)
    assert found * y == pytest.approx((2 * (y + 2)) ** 2 / 2)
