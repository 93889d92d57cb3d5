"""The kernels of the smooth steps against SciPy's tensor splines and plain least squares."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from jetcal.calibration.feature_axis import NO_FEATURE, FeatureAxis
from jetcal.calibration.surface import Surface, SurfaceGrid
from jetcal.features.equations import EquationBuilder, empty_moments
from jetcal.features.influence import Influence
from jetcal.kernels import fill, profiles
from jetcal.kernels.axis import response_edges
from jetcal.kernels.surface_moments import add_moments
from jetcal.kernels.surfaces import OCTAVE_PIECES, follow_surface, spline_pieces
from jetcal.response.estimators import estimator_named


def random_grid(rng, second):
    uneven = FeatureAxis("a", np.sort(rng.uniform(-3, 3, rng.integers(2, 9))))
    periodic = FeatureAxis("phi", np.linspace(-np.pi, np.pi, rng.integers(5, 9)), periodic=True)
    return SurfaceGrid(
        rng.uniform(1, 30), int(rng.integers(1, 6)), uneven, periodic if second else NO_FEATURE
    )


def random_jets(rng, grid, size=400):
    variables = {"a": rng.uniform(-4, 4, size), "phi": rng.uniform(-9, 9, size)}
    variables["a"][:3] = grid.first.breaks[0], grid.first.breaks[-1], np.nan
    variables["phi"][2:4] = np.nan
    return np.exp(rng.uniform(np.log(grid.start), np.log(grid.stop), size)), variables


def basis_of_feature(axis, variables, size):
    if not axis.name:
        return np.ones((size, 1))
    values, (low, high) = variables[axis.name], axis.breaks[[0, -1]]
    held = (values - low) % (high - low) + low if axis.periodic else np.clip(values, low, high)
    folded = np.eye(axis.splines)[np.arange(len(axis.knots) - 4) % axis.splines]
    known = np.nan_to_num(BSpline(axis.knots, folded, 3)(held))
    return np.column_stack([known, np.isnan(values)])


def design(grid, x, variables, derivative=0):
    """Every basis function of the surface at each jet."""
    a, b = (basis_of_feature(axis, variables, len(x)) for axis in grid.axes)
    knots = grid.start * 2.0 ** np.arange(-3, grid.octaves + 4)
    in_x = BSpline(knots, np.eye(grid.octaves + 3), 3)(x, derivative)
    return np.einsum("nj,nk,ni->njki", a, b, in_x).reshape(len(x), -1)


@given(
    seed=st.integers(0, 2**32),
    second=st.booleans(),
    extrapolation=st.sampled_from(["constant", "linear"]),
)
def test_a_surface_is_scipys_and_its_inverse_undoes_it(seed, second, extrapolation):
    rng = np.random.default_rng(seed)
    grid = random_grid(rng, second)
    steps = np.diff(grid.positions, prepend=0) * rng.uniform(0.2, 3, (2, *grid.shape))
    surface = Surface(grid, np.cumsum(steps, axis=-1), extrapolation)
    (x, variables), region = random_jets(rng, grid), rng.integers(0, 2, 400).astype(np.int32)
    own = surface.coefficients.reshape(2, -1)[region]
    for derivative, found in enumerate(surface(x, variables, region)):
        wanted = (design(grid, x, variables, derivative) * own).sum(axis=1)
        assert found == pytest.approx(wanted, rel=1e-9)
    x = np.append(x[:-4] * np.exp(rng.normal(0, 2, 396)), [-5, np.inf, np.nan, grid.stop])
    y = surface(x, variables, region)[0]
    assert surface.inverse(y, variables, region, np.empty(400)) == pytest.approx(
        x, rel=1e-9, nan_ok=True
    )


@given(seed=st.integers(0, 2**32), second=st.booleans())
def test_the_moments_give_the_normal_equations_of_least_squares(seed, second):
    """With the mean's influence, unit weights, and pulls of ±1 so that nothing is rescaled."""
    rng = np.random.default_rng(seed)
    grid, influence = random_grid(rng, second), Influence.of(estimator_named("mean"))
    (x, variables), pull = random_jets(rng, grid), rng.choice([-1.0, 1.0], 400)
    sensitivity, sums = rng.uniform(0.5, 2, 400) / x, empty_moments(grid, 1)
    where = (x, *grid.places(variables, 400), np.zeros(400, np.int32))
    add_moments(
        grid.start, influence.table, *where, np.ones(400), pull, sensitivity, *sums.values()
    )
    equations = EquationBuilder(grid).build(sums, 0, influence)[0]

    rows = (
        design(grid, x, variables)
        * np.resize(grid.positions, math.prod(grid.shape))
        * sensitivity[:, None]
    )
    assert equations.scores.ravel() == pytest.approx(pull @ rows, abs=1e-5)
    probe = rng.normal(size=grid.shape)
    assert equations.times(probe).ravel() == pytest.approx(
        rows.T @ (rows @ probe.ravel()), abs=1e-4
    )
    shapes = [rng.normal(size=(size, size)) for size in grid.shape]
    chosen = np.unravel_index(rng.permutation(probe.size)[:12], grid.shape)
    modes = np.einsum("jm,km,im->jkim", *(s[:, own] for s, own in zip(shapes, chosen, strict=True)))
    at_jets = rows @ modes.reshape(probe.size, -1)
    assert equations.between(shapes, chosen) == pytest.approx(
        at_jets.T @ at_jets, rel=1e-5, abs=1e-3
    )


def test_following_a_surface_is_evaluating_it():
    rng = np.random.default_rng(1)
    grid = random_grid(rng, second=True)
    centre, log_width = (
        grid.positions * rng.uniform(0.9, 1.1, (1, *grid.shape)),
        rng.normal(size=(1, *grid.shape)),
    )
    (x, variables), region = random_jets(rng, grid), np.zeros(400, np.int32)
    x[-1] = 1.01 * grid.stop
    state = x.copy(), np.full(400, 2.0), np.ones(400), np.ones(400)
    surfaces = (grid.unroll(centre), grid.unroll(log_width), grid.start, *grid.terms)
    follow_surface(*surfaces, *grid.places(variables, 400), region, *state)
    value, slope = Surface(grid, centre)(x, variables, region)
    wanted = (value, 2 * slope, 1 + Surface(grid, log_width)(x, variables, region)[0], np.ones(400))
    for found, expected in zip(state, wanted, strict=True):
        assert found[:-1] == pytest.approx(expected[:-1], rel=1e-9)
    assert state[3][-1] == 0


def test_a_profile_is_numpys_histogram():
    rng = np.random.default_rng(3)
    x, response, weight = rng.uniform(1, 9, 5000), rng.normal(1, 0.5, 5000), rng.normal(size=5000)
    response[:9] = np.nan
    bins, table = rng.integers(-1, 3, (2, 5000), np.int32), np.zeros((2, 2, profiles.ROW))
    profiles.fill_profile(x, x * response, weight, *bins, table)
    own = (bins[0] == 1) & (bins[1] == 0) & ~np.isnan(response)
    edges = np.concatenate([[-np.inf], response_edges()[3::4], [np.inf]])
    wanted = np.histogram(response[own], edges, weights=weight[own])[0]
    assert table[0, 1, 0 : profiles.FIRST_SUM : 2] == pytest.approx(wanted, abs=1e-9)
    assert table[0, 1, profiles.FIRST_SUM + fill.WR] == pytest.approx(weight[own] @ response[own])


def test_the_octave_pieces_are_the_splines_of_knots_that_double():
    assert np.allclose(OCTAVE_PIECES, spline_pieces(2.0 ** np.arange(8))[0])
