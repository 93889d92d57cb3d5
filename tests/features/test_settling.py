"""When the sweeps stop, what is said if they have not settled, and the band beyond the knots."""

import numpy as np
import pytest
from fit_makers import fit_jets, terms_in_a_and_b

from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.steps.fitted_surface import FittedSurface
from jetcal.calibration.surface import Surface, SurfaceGrid
from jetcal.execution.engine import Engine
from jetcal.features import newton_step
from jetcal.features.model import ResponseModel
from jetcal.features.sweeps import Sweeps
from jetcal.features.term import BaseTerm
from jetcal.response.estimators import estimator_named


def sweeps_on(sample):
    innermost = BaseTerm(SurfaceGrid(10, 5), regions=1)
    return Sweeps(sample, innermost, estimator_named("mean"), True, Engine()), innermost


def test_rounds_that_are_linear_are_extrapolated_to_where_they_end():
    matrix, push = np.array([[0.9, 0.05], [0.1, 0.7]]), np.array([1.0, -2])
    starts = [np.zeros(2), push, matrix @ push + push]
    found = newton_step._extrapolated(starts, [matrix @ s + push for s in starts], np.array([1, 5]))
    assert found == pytest.approx(np.linalg.solve(np.eye(2) - matrix, push))


@pytest.mark.parametrize(
    ("on_all_jets", "step", "left"), [(True, 4, 0.25), (True, 26, 26), (False, 4, 4)]
)
def test_steps_that_shrink_quickly_on_all_jets_leave_a_geometric_series(on_all_jets, step, left):
    """After steps of 10 and 2 errors, 0.4 + 0.08 + ... = 0.5 of one are left."""
    sweeps, _ = sweeps_on(fit_jets(np.random.default_rng(1), 10))
    if on_all_jets:
        sweeps.go_on_with_all_jets(print, sweeps.sample.weight)
    sweeps._note_step(100)
    sweeps._note_step(step)
    assert sweeps.way_to_go == pytest.approx(left)
    warnings = sweeps.warnings(terms_in_a_and_b())
    assert ["in a, b still moved by 5.1 errors" in text for text in warnings] == [True] * (left > 4)


def test_sweeps_find_centre_and_width_and_then_stop():
    rng = np.random.default_rng(2)
    sample = fit_jets(rng, 60_000)
    a, b = sample.variables["a"], sample.variables["b"]
    centre, width = sample.centre * (0.92 + 0.2 * a), sample.width * np.exp(b - 0.5)
    sample.reco[:] = rng.normal(centre, width)
    sweeps, innermost = sweeps_on(sample)
    terms = terms_in_a_and_b()[:2]
    sweeps.settle(terms, most_sweeps=50)
    assert sweeps.way_to_go < 1
    assert terms[0].steps < 50
    found = ResponseModel(tuple(term.link() for term in (*terms, innermost))).residuals(sample)
    # The fit has under 30 free parameters for each, which share the jets.
    assert np.mean(((found.centre - centre) / width) ** 2) < 30 / len(a)
    assert np.mean(np.log(found.sensitivities[0] * width) ** 2) < 30 / len(a)


@pytest.mark.parametrize(
    ("value", "half_ranges"), [(1.5, 0), (0.5, 1), (3, 2), (9, 4), (np.nan, 0)]
)
@pytest.mark.parametrize("place", [0, 1])
def test_beyond_its_knots_the_band_grows_by_the_change_within_them(value, half_ranges, place):
    """The response changes by 12% along a, and 5% more may be unseen."""
    axes = [FeatureAxis("b", np.array([0, 1.0]))]
    axes.insert(place, along := FeatureAxis("a", np.array([1, 2.0])))
    grid = SurfaceGrid(10, 3, *axes)
    effect = np.expand_dims(np.append(0.12 * along.positions, 5), 1 - place)[None, ..., None]
    coefficients = np.broadcast_to(grid.positions * (1 + effect), (1, *grid.shape))
    errors = np.full(coefficients.shape, 0.01)
    fit = FittedSurface(Surface(grid, coefficients), errors, {}, 0, 0, 0)
    variables = {"a": np.array([value], float), "b": np.array([0.5])}
    found = fit.response_error(np.array([30.0]), variables, np.zeros(1, np.int32))
    assert found == pytest.approx(np.hypot(0.01, 0.13 * half_ranges))
