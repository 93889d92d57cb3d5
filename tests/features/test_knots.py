"""Where a feature gets its knots, and how smooth its prior is between them."""

import numpy as np
import pytest

from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.features import knots
from jetcal.features.roughness import Roughness

EVEN = np.linspace(0, 1, 100_001)


def test_knots_lie_half_by_jets_and_half_by_length():
    breaks = knots.choose_axis("a", np.random.default_rng(1).permutation(EVEN**2), 8).breaks
    assert (breaks + np.sqrt(breaks)) / 2 == pytest.approx(np.linspace(0, 1, 9), abs=1e-3)


def test_a_placeholder_draws_few_knots_and_a_lone_outlier_none():
    with_placeholder = knots.choose_axis("a", np.append(EVEN, np.full(2000, -999)), 20).breaks
    assert with_placeholder[:2].tolist() == [-999, 0]
    assert len(with_placeholder) >= 20
    ends = knots.choose_axis("a", np.append(EVEN, [-1e6, 1e6]), 20).breaks[[0, -1]]
    assert ends == pytest.approx([-1, 2], abs=0.002)


@pytest.mark.parametrize(
    ("values", "breaks"),
    [
        ([np.nan], [0, 1]),
        ([-5], [-5, 0]),
        ([-5, -5], [-5, 0]),
        ([0.1, np.nextafter(0.1, 1)], [0.1, 1.1]),
        ([2] * 5000 + [7], [2, 7]),
        ([1, 7, 7], [1, 7]),
        ([0, 1, 2, 5] * 100, [0, 1, 2, 5]),
    ],
)
def test_few_distinct_values_are_knots_themselves(values, breaks):
    assert knots.choose_axis("a", np.array(values, float), 20).breaks == pytest.approx(breaks)


@pytest.mark.parametrize(
    ("name", "span", "is_angle"),
    [
        ("Jet_Phi", 6.28, True),
        ("phi", 3.2, True),
        ("phi", 3.1, False),
        ("phi", 6.3, False),
        ("a", 6, False),
    ],
)
def test_an_angle_is_named_so_and_spans_most_of_a_turn(name, span, is_angle):
    assert knots.choose_axis(name, span * EVEN, 8).periodic == is_angle


def test_a_miss_gets_knots_around_its_ends_as_far_as_there_is_room():
    def added(most, periodic=False, miss=(0.4, 0.44)):
        axis = FeatureAxis("a", np.array([0, 1.0]), periodic)
        return knots.with_knots_around(axis, [miss], EVEN, most).breaks[1:-1]

    assert added(20) == pytest.approx(np.linspace(0.38, 0.46, 9), abs=1e-4)
    assert added(3) == pytest.approx([0.4, 0.44], abs=1e-4)
    assert added(20, True, (0, 0.04))[-2:] == pytest.approx([0.98, 0.99], abs=1e-4)


def test_closure_bins_crowd_where_the_effect_changes():
    def edges(name, effect):
        return np.array(knots.closure_edges(name, EVEN, 6000, effect))

    assert edges("eta", np.zeros_like) == pytest.approx(np.linspace(0, 1, 21), abs=0.004)
    assert len(edges("tracks", np.sqrt)) == 11
    assert len(edges("tracks", lambda v: np.sin(20 * v))) == 21
    with_step = edges("eta", lambda v: np.clip(v, 0.5, 0.6) * 5)
    assert ((with_step > 0.5) & (with_step < 0.6)).sum() == pytest.approx(11, abs=1)


def test_a_straight_line_has_no_curvature_on_any_knots():
    axis = FeatureAxis("a", np.array([0, 1, 1.5, 4, 5, 9.0]))
    along_x = Roughness.along_x(6), 1 + 3 / 2.0 ** np.arange(6)
    of_offset = Roughness.along_x(6, is_offset=True), 1 + np.arange(6.0)
    along_feature = Roughness.along_feature(axis), np.append(1 + 3 * axis.positions, 7)
    for roughness, line in (along_x, of_offset, along_feature):
        curvature = roughness.rows[roughness.groups > 2]
        assert curvature @ line == pytest.approx(0, abs=1e-12)
        assert np.abs(curvature @ line**2).min() > 0.01


def test_the_modes_of_a_prior_have_its_covariance():
    roughness = Roughness.along_feature(FeatureAxis("phi", np.linspace(0, 6, 7), periodic=True))
    roughness.log_precisions += np.random.default_rng(2).normal(size=len(roughness.log_precisions))
    precisions = np.exp(roughness.log_precisions[roughness.groups])
    shapes, _ = roughness.modes()
    wanted = np.linalg.inv(roughness.rows.T * precisions @ roughness.rows)
    assert shapes @ shapes.T == pytest.approx(wanted)
    assert (np.diff(np.linalg.norm(shapes, axis=0)) <= 1e-12).all()


def test_well_measured_precisions_move_to_the_ratio_of_expected_to_found():
    roughness = Roughness.along_x(5)
    expected = np.full(len(roughness.rows), 1e6)
    gain = roughness.adjust(expected, expected / 1.1)
    assert roughness.log_precisions[roughness.groups] == pytest.approx(np.log(1.1), rel=1e-3)
    assert gain == pytest.approx(expected.sum() * (np.log(1.1) + 1 / 1.1 - 1) / 2, rel=0.03)


def test_an_angle_has_even_knots_all_round():
    assert knots.choose_axis("phi", 6 * EVEN, 8).breaks == pytest.approx(
        np.arange(-4, 5) * np.pi / 4
    )


@pytest.mark.parametrize(
    ("jets", "name", "intervals"),
    [(10, "a", 4), (8100, "a", 20), (1e9, "a", 100), (1000, "eta", 40), (1000, "beta", 9)],
)
def test_intervals_grow_with_the_jets_and_faster_along_a_position(jets, name, intervals):
    assert knots.intervals_for(jets, name) == intervals


def test_closure_edges_are_round_and_hold_every_value():
    edges = knots.closure_edges("a", 0.123456 + EVEN, 6000, np.zeros_like)
    assert (edges[0], edges[-1]) == (0.123456, np.nextafter(0.123456 + 1, 2))
    assert edges[1:-1] == [float(f"{edge:.3g}") for edge in edges[1:-1]]
    assert edges[1:-1] != [float(f"{edge:.2g}") for edge in edges[1:-1]]
    assert len(set(knots.closure_edges("a", 1e4 + EVEN, 6000, np.zeros_like))) == 11
    flag = np.repeat([0.0, 1], 50)
    assert knots.closure_edges("a", flag, 6000, np.zeros_like) == [0, 1, np.nextafter(1, 2)]
    assert knots.closure_edges("a", flag * np.nan, 6000, np.zeros_like) == [-np.inf, np.inf]
