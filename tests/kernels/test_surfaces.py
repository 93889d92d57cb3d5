"""The kernels of the smooth steps against SciPy's tensor splines and plain least squares."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from jetcal.calibration.feature_axis import NO_FEATURE, FeatureAxis
from jetcal.calibration.surface import Surface, SurfaceGrid
from jetcal.features.equations import EquationBuilder, Moments, empty_moments
from jetcal.features.influence import Influence
from jetcal.kernels import fill, profiles
from jetcal.kernels.axis import response_edges
from jetcal.kernels.surface_moments import add_geometry, add_scores, look_up_influence
from jetcal.kernels.surfaces import OCTAVE_PIECES, spline_pieces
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
    where = (grid.start, x, grid.places(variables, np.zeros(400, np.int32)))
    psi = np.empty((3, 400))
    look_up_influence(influence.table, pull, psi)
    add_geometry(*where, np.ones(400), sensitivity, psi, sums.sums, sums.geometry)
    add_scores(*where, psi[0] * sensitivity, psi[2], sums.scores)
    equations = EquationBuilder(grid).for_centre(Moments(*(each[0] for each in sums)), influence)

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
    for number, flat_in_features in enumerate(np.eye(grid.shape[2])):
        wanted = equations.times(np.tile(flat_in_features, (*grid.shape[:2], 1)))
        assert equations.times_functions_of_x[..., number] == pytest.approx(wanted, abs=1e-6)
    shapes = [rng.normal(size=(size, size)) for size in grid.shape]
    chosen = np.unravel_index(rng.permutation(probe.size)[:12], grid.shape)
    modes = np.einsum("jm,km,im->jkim", *(s[:, own] for s, own in zip(shapes, chosen, strict=True)))
    at_jets = rows @ modes.reshape(probe.size, -1)
    assert equations.between(shapes, chosen) == pytest.approx(
        at_jets.T @ at_jets, rel=1e-5, abs=1e-3
    )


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
    w, r = weight[own], response[own]
    sums = {"JETS": w**0, "W": w, "W2": w**2, "WX": w * x[own], "WR": w * r, "WR2": w * r**2}
    for name, terms in (sums | {"W2R": w**2 * r, "W2R2": (w * r) ** 2}).items():
        assert table[0, 1, profiles.FIRST_SUM + getattr(fill, name)] == pytest.approx(terms.sum())


def test_a_map_is_numpys_histogram():
    rng = np.random.default_rng(4)
    bins, weight = rng.integers(0, 3, (3, 5000), np.int32), rng.normal(size=5000)
    bins[0] += rng.integers(-1, 2, 5000, np.int32)
    along = np.where(rng.random(5000) < 0.1, np.nan, rng.uniform(0, 5, 5000))
    table = np.zeros((2, 3, 3, 3, 5))
    profiles.fill_map(*bins, along, weight, table)
    edges = [np.arange(size + 1) for size in table.shape[1:]]
    for found, power in zip(table, (1, 2), strict=True):
        wanted = np.histogramdd([*(bins + 0.5), along], edges, weights=weight**power)[0]
        assert found == pytest.approx(wanted)


@given(seed=st.integers(0, 2**32))
def test_the_cell_of_a_value_is_numpys(seed):
    rng = np.random.default_rng(seed)
    edges = np.sort(np.exp(rng.normal(3, rng.uniform(0.01, 3), 30)))
    values = np.concatenate([edges, np.nextafter(edges, 0), np.exp(rng.normal(3, 4, 200))])
    cells = np.empty(len(values), np.int64)
    fill.find_cells(values, edges, fill.cell_guesses(edges), cells)
    assert cells.tolist() == (np.searchsorted(edges, values, "right") - 1).tolist()


@pytest.mark.parametrize("factor", [0.01, 1, 100])
@pytest.mark.parametrize("extrapolation", ["constant", "linear"])
def test_a_jet_is_inverted_alike_in_any_company_and_however_far_f_is_from_x(factor, extrapolation):
    rng = np.random.default_rng(5)
    grid = SurfaceGrid(10, 12, FeatureAxis("a", np.linspace(-3, 3, 5)))
    steps = np.diff(grid.positions, prepend=0) * rng.uniform(0.05, 3, (1, *grid.shape))
    surface = Surface(grid, factor * np.cumsum(steps, axis=-1), extrapolation)
    (x, variables), region = random_jets(rng, grid, 1000), np.zeros(1000, np.int32)
    x[-1] = 1e-12 if extrapolation == "constant" else 1.0
    y = surface(x, variables, region)[0]
    found = surface.inverse(y, variables, region, np.empty(1000))
    assert found == pytest.approx(x, rel=1e-9, abs=0)
    for jet in range(0, 1000, 37):
        alone = surface.inverse(y[[jet]], {"a": variables["a"][[jet]]}, region[:1], np.empty(1))
        assert alone[0] == found[jet]


def test_the_octave_pieces_are_the_splines_of_knots_that_double():
    assert np.allclose(OCTAVE_PIECES, spline_pieces(2.0 ** np.arange(8))[0])
