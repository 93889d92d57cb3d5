"""A curve by itself, where its points are placed, and the values that its plots are drawn at."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from jetcal import JetcalError
from jetcal.calibration.calibration import chain_of
from jetcal.calibration.curve import Curve, coefficient_positions
from jetcal.calibration.fit import fit_response
from jetcal.calibration.points import Points, _width_trend
from jetcal.calibration.typical_jets import TypicalJets
from jetcal.report import typical_curves
from jetcal.response.regions import Regions

BREAKS = np.array([10.0, 60])


@pytest.mark.parametrize(
    ("breaks", "coefficients", "said"),
    [
        ([10], range(5), "two or more ascending breaks"),
        ([10, 20, 20], range(7), "two or more ascending breaks"),
        (BREAKS, range(7), "on 2 breaks needs 6 coefficients"),
        (BREAKS, [1, 2, 3, 4, 5, np.inf], "needs 6 coefficients"),
        (BREAKS, [1, 3, 3, 4, 2, 9], "not increasing between x = 20 and 50"),
        (BREAKS, range(6), "the curve is 0 at x = 10, but constant"),
        ([0, 60], range(1, 7), "the curve is 1 at x = 0, but constant"),
    ],
)
def test_what_cannot_be_inverted_is_no_curve(breaks, coefficients, said):
    with pytest.raises(JetcalError, match=said):
        Curve(breaks, coefficients, "constant")


def test_a_curve_just_above_zero_can_freeze_its_factor():
    curve = Curve([0.5, 1], coefficient_positions(np.array([0.5, 1])) - 0.25, "constant")
    assert curve([0.1, 2]) == pytest.approx([0.05, 1.5])
    assert curve.continued()([0.1, 2]) == pytest.approx([-0.15, 1.75])


def test_nearly_flat_stretches_are_inverted_too():
    curve = Curve(BREAKS, [1, 1.001, 1.002, 9, 9.001, 9.002], "linear")
    x = np.linspace(5, 65, 601)
    assert curve.inverse(curve(x)) == pytest.approx(x, rel=1e-8)


@pytest.mark.parametrize(
    ("low", "high", "ends"), [(0.9, 1.1, (18, 88)), (0.5, 2, (20 / 1.3, 104)), (1.1, 0.9, (20, 80))]
)
def test_a_curve_reaches_the_edges_of_its_outer_points_but_not_far_past_them(low, high, ends):
    x, ones = np.array([20.0, 80]), np.ones(2)
    points = Points(x, low * x, high * x, 0.8 * ones, 0.01 * ones, 0.1 * ones)
    assert fit_response(points, "constant").curve.x_range == pytest.approx(ends)


def test_the_trend_of_the_width_is_a_line_and_from_six_points_a_parabola():
    log_x = np.linspace(-1, 1, 6)
    width = np.exp(-0.5 * log_x + 0.1 * log_x**2)
    assert _width_trend(log_x, width) == pytest.approx(-0.5 + 0.2 * log_x)
    assert _width_trend(log_x[1:], width[1:]) == pytest.approx(-0.46)
    assert _width_trend(log_x[2:4], width[2:4]) == pytest.approx(-0.5)
    assert not _width_trend(log_x, width * (log_x > 0)).any()


@pytest.mark.parametrize(
    ("edges", "ends", "etas"),
    [
        ([-1, 2], (-1, 2), [0.4, 1, 1.9]),
        ([4, 5], (4, 5), [4.5]),
        ([0.5, 1.5, np.inf], (-0.5, 2.5), [0.4, 1, 1.9]),
    ],
)
def test_curves_are_drawn_over_the_bins_in_eta_and_a_unit_into_open_ones(
    calibration, edges, ends, etas
):
    chain = chain_of(calibration)
    chain = replace(chain, last=replace(chain.last, regions=Regions.from_edges({"eta": edges})))
    points = typical_curves.eta_points(chain)
    half_step = np.diff(points).mean() / 2
    assert (points[0] - half_step, points[-1] + half_step) == pytest.approx(ends)
    assert typical_curves.usual_etas(chain) == etas


@pytest.mark.parametrize(
    ("quantity", "wanted"), [("pt", [1, 1, 1, 0]), ("energy", [0, 1, 1, 1]), ("mass", [1, 1, 1, 1])]
)
def test_a_jet_can_occur_within_the_energy_and_the_pt_of_those_of_the_fit(
    calibration, quantity, wanted
):
    """These have cosh(eta) = 2 and 3, and the jets that are asked for have 6."""
    kept = TypicalJets(truth=[20, 300], variables={"eta": np.arccosh([2, 3]).tolist()})
    chain = replace(chain_of(calibration), typical_jets=kept)
    vars(chain)["provenance"] = SimpleNamespace(quantity=quantity)
    assert (
        typical_curves.can_occur(chain, np.array([59, 61, 149, 151]), np.arccosh(6)).tolist()
        == wanted
    )
