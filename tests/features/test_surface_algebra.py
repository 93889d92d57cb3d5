"""The solver of one surface against dense matrices, and what is made of its result."""

import numpy as np
import pytest
from scipy import stats

from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.surface import Surface, SurfaceGrid
from jetcal.features import offset, smoother
from jetcal.features.equations import Moments, empty_moments
from jetcal.features.influence import Influence
from jetcal.features.term import LEAST_SLOPE, Term, make_invertible
from jetcal.kernels.surface_moments import add_geometry, add_scores, look_up_influence
from jetcal.response.estimators import estimator_named

AXIS = FeatureAxis("a", np.linspace(0, 1, 5))
GRID = SurfaceGrid(10, 3, AXIS)
ONE_REGION = np.zeros(2000, np.int32)


def equations_of(term, name="mean", weight=1.0, size=2000):
    rng = np.random.default_rng(1)
    x, a = rng.uniform(10, 80, size), rng.uniform(0, 1, size)
    influence = Influence.of(estimator_named(name))
    psi = np.empty((3, size))
    look_up_influence(influence.table, rng.normal(0.5 * np.sin(6 * a), 1), psi)
    sums, weight, sensitivity = empty_moments(GRID, 1), np.resize(weight, size), 10 / x
    where = (GRID.start, x, GRID.places({"a": a}, np.zeros(size, np.int32)))
    add_geometry(*where, weight, sensitivity, psi, sums.sums, sums.geometry)
    add_scores(*where, weight * psi[0] * sensitivity, weight * psi[2], sums.scores)
    moments = Moments(*(each[0] for each in sums))
    return term.builder.for_centre(moments, influence), term.builder.for_width(moments, influence)


def test_the_solution_is_the_posterior_of_the_surface_beside_a_function_of_x(monkeypatch):
    monkeypatch.setattr(smoother, "_LEAST_SIGNAL", 0)
    term = Term(GRID, 1)
    equations, _ = equations_of(term)
    solver = term.centre_smoothers[0].learn(equations, equations.scores, 1)
    modes = np.column_stack(
        [solver.modes.combine(row).ravel() for row in np.eye(len(solver.factor))]
    )
    in_x = np.tile(np.eye(GRID.shape[2]), (GRID.shape[0], 1))
    information = np.array(
        [equations.times(row.reshape(GRID.shape)).ravel() for row in np.eye(len(modes))]
    )
    common = np.linalg.inv(in_x.T @ information @ in_x + term.centre_smoothers[0]._common_precision)
    beside_x = modes - in_x @ common @ in_x.T @ information @ modes
    covariance = np.linalg.inv(modes.T @ information @ beside_x + np.eye(modes.shape[1]))
    scores = beside_x.T @ equations.scores.ravel()
    coefficients, found_common = solver.solve(equations.scores)
    assert coefficients.ravel() == pytest.approx(beside_x @ covariance @ scores, abs=1e-9)
    assert found_common == pytest.approx(common @ in_x.T @ equations.scores.ravel())
    assert solver.freedom == pytest.approx(len(covariance) - np.trace(covariance))
    assert 2 * solver.log_odds == pytest.approx(
        scores @ covariance @ scores + np.linalg.slogdet(covariance)[1]
    )
    x = np.full(1, GRID.positions[2])
    at_place = [
        Surface(GRID, (column.reshape(1, *GRID.shape) * GRID.positions))(
            x, {"a": AXIS.positions[[3]]}, ONE_REGION[:1]
        )[0]
        / x
        for column in beside_x.T
    ]
    assert solver.errors(GRID)[3, 0, 2] ** 2 == pytest.approx(
        np.ravel(at_place) @ covariance @ np.ravel(at_place)
    )


def test_weights_cost_what_their_effective_jets_say_whatever_their_unit():
    def information(weight):
        return [
            each.information.sum()
            for each in equations_of(Term(GRID, 1), "median", weight, 100_000)
        ]

    plain = np.array(information(1.0))
    assert information(1000.0) == pytest.approx(plain)
    assert information([3.0, 1, 1, -1]) == pytest.approx(plain * 4**2 / 12 / 4, rel=0.02)


def test_the_influence_has_hubers_constants():
    found = Influence.of(estimator_named("median"))
    inside = 2 * stats.norm.cdf(0.5) - 1
    variance = inside - stats.norm.pdf(0.5) + 0.25 * (1 - inside)
    assert (found.slope, found.variance) == pytest.approx((inside, variance), rel=1e-3)
    t = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    slope = (found.width_score(1.01 * t).mean() - found.width_score(t / 1.01).mean()) / np.log(
        1.01**2
    )
    assert [slope, found.width_score(t).var()] == pytest.approx(
        [found.width_information] * 2, rel=1e-2
    )
    assert Influence.of(estimator_named("mean")).psi(np.array([-9, 7.0])) == pytest.approx([-9, 7])


def test_a_fall_is_levelled_where_the_jets_say_least():
    falling = GRID.positions * np.ones(GRID.shape)
    falling[..., 3] = falling[..., 1]
    information = np.ones(GRID.shape)
    information[..., 2] = 1e6
    found = make_invertible(falling, GRID, information, positive=False)
    assert np.delete(found, 3, -1) == pytest.approx(np.delete(falling, 3, -1), rel=1e-5)
    assert np.diff(found)[..., 2] == pytest.approx(LEAST_SLOPE * np.diff(GRID.positions)[2])


def test_a_surface_is_lifted_just_enough_to_start_above_zero():
    sunk = (GRID.positions - 12) * np.ones((1, *GRID.shape))
    found = make_invertible(sunk, GRID, np.ones(sunk.shape), positive=True)
    values = Surface(GRID, found)(np.array([10, 80.0]), {"a": np.full(2, 0.5)}, ONE_REGION[:2])[0]
    assert values == pytest.approx([LEAST_SLOPE * 10, 68])


def test_more_knots_keep_the_surface():
    rng = np.random.default_rng(2)
    term = Term(GRID, 1)
    term.effect += rng.uniform(0, 0.1, term.effect.shape)
    finer = term.on_axes(FeatureAxis("a", np.linspace(0, 1, 9)), GRID.second)
    jets = rng.uniform(10, 80, 2000), {"a": np.append(rng.uniform(0, 1, 1999), np.nan)}, ONE_REGION
    assert Surface(finer.grid, finer.coefficients)(*jets)[0] == pytest.approx(
        Surface(GRID, term.coefficients)(*jets)[0]
    )


@pytest.mark.parametrize("lowest", [0.01, 4])
def test_a_straight_offset_is_continued_to_no_pileup_and_beyond_the_range(lowest):
    pileup = offset.pileup_axis(np.linspace(lowest, 20, 1000))
    grid = SurfaceGrid(20, 3, pileup)
    coefficients = grid.positions + 0.6 * np.append(pileup.positions - 10, 0)[None, :, None, None]
    own, rising, errors = offset.offset_surface(grid, coefficients, 0 * coefficients, positive=True)
    x, p = (each.ravel() for each in np.meshgrid([4, 30, 150.0], [0, 2, 12, 55.0]))
    assert Surface(own, rising)(x, {pileup.name: p}, ONE_REGION[:12])[0] == pytest.approx(
        x + 0.6 * p
    )
    beyond = np.abs(own.first.positions - np.clip(own.first.positions, *pileup.breaks[[0, -1]]))
    assert errors[0, :-1, 0] * own.positions == pytest.approx(
        np.outer(0.2 * beyond, np.ones(own.shape[2]))
    )
