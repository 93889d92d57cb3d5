"""One step of all surfaces together, against the same step made from the jets themselves."""

import numpy as np
import pytest
from fit_makers import fit_jets, terms_in_a_and_b
from hypothesis import given
from hypothesis import strategies as st
from support import quietly

import jetcal
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.surface import Surface, SurfaceGrid
from jetcal.features import selection
from jetcal.features.equations import Moments
from jetcal.features.influence import Influence
from jetcal.features.model import ResponseModel
from jetcal.features.moments import SampleResiduals, SurfaceMoments
from jetcal.features.roughness import Roughness
from jetcal.features.term import BaseTerm
from jetcal.kernels.surface_moments import SIZE
from jetcal.response.estimators import estimator_named
from validation.known_truth import jets, rms

MEAN = Influence.of(estimator_named("mean"))


def residuals_and_moments(terms, sample, threads=1):
    innermost = BaseTerm(SurfaceGrid(10, 5), regions=1)
    model = ResponseModel(tuple(term.link() for term in (*terms, innermost)))
    residuals = SampleResiduals(model, sample, threads)
    moments = SurfaceMoments([term.grid for term in terms], 1, MEAN)
    return residuals, moments.by_surface(residuals.measure(moments))


def equations(term, moments):
    return term.builder.for_centre(Moments(*(each[0] for each in moments)), MEAN)


@pytest.mark.parametrize(("moved", "asked"), [(0, 1), (1, 0), (2, 0), (1, 2)])
def test_the_scores_follow_the_step_of_another_surface_to_first_order(moved, asked):
    rng = np.random.default_rng(1)
    sample, terms = fit_jets(rng, 40_000), terms_in_a_and_b()
    # The slope of the outer surface then counts for the inner ones.
    terms[0].effect += 0.3
    sample.reco[:] *= 1.3
    residuals, moments = residuals_and_moments(terms, sample)
    before = equations(terms[asked], moments[asked])

    grid = terms[moved].grid
    step = 1e-4 * rng.uniform(0, 2, (1, *grid.shape))
    residuals.set_step(moved, Surface(grid, 7 * step * grid.positions))
    residuals.set_step(moved, Surface(grid, step * grid.positions))
    predicted = before.scores_after(residuals.moved(asked, terms[asked].grid, 1)[0, ..., :4])
    terms[moved].effect += step
    after = equations(terms[asked], residuals_and_moments(terms, sample)[1][asked])
    # The step also moves the jets within the asked surface, which changes the noise of its scores.
    change = after.scores - before.scores
    assert rms(predicted - after.scores) < 0.05 * rms(change)


def test_the_sums_are_the_same_on_any_number_of_threads():
    sample = fit_jets(np.random.default_rng(2), 600_000)
    on_one, on_three = (residuals_and_moments(terms_in_a_and_b(), sample, n)[1] for n in (1, 3))
    for one, three in zip(on_one, on_three, strict=True):
        assert all(map(np.array_equal, one, three))


def test_a_sample_lends_its_geometry_to_all_jets():
    everything, terms = fit_jets(np.random.default_rng(3), 100_000), terms_in_a_and_b()
    whole = residuals_and_moments(terms, everything)[1][2]
    assert whole.with_geometry_of(whole).geometry == pytest.approx(whole.geometry)
    probe = np.random.default_rng(4).uniform(0, 1, terms[2].grid.shape)
    wanted = equations(terms[2], whole).times(probe)
    # With ten jets most cells are empty in the sample, and still get their full size.
    for size in (10, 10_000):
        lent = whole.with_geometry_of(residuals_and_moments(terms, everything[:size])[1][2])
        assert lent.geometry[..., 0, 0, 0] == pytest.approx(whole.sums[..., SIZE])
    # Its 27 cells with jets then have 370 each, whose mean place is known to a few percent.
    assert rms(equations(terms[2], lent).times(probe) - wanted) < 0.05 * rms(wanted)


@given(seed=st.integers(0, 2**32), periodic=st.booleans())
def test_the_modes_of_a_prior_are_independent_and_the_largest_comes_first(seed, periodic):
    rng = np.random.default_rng(seed)
    prior = Roughness.along_feature(FeatureAxis("a", np.cumsum(rng.uniform(1, 9, 30)), periodic))
    prior.log_precisions = rng.normal(0, 4, len(prior.log_precisions))
    shapes, on_rows = prior.modes()
    scaled = prior.rows * np.exp(prior.log_precisions[prior.groups] / 2)[:, None]
    assert on_rows == pytest.approx(scaled @ shapes)
    assert on_rows.T @ on_rows == pytest.approx(np.eye(len(shapes)), abs=1e-7)
    sizes = np.linalg.norm(shapes, axis=0)
    assert (np.diff(sizes) <= 1e-6 * sizes[0]).all()
    assert sizes[:5] == pytest.approx(1 / np.linalg.svd(scaled)[1][::-1][:5], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("sample_jets", [1_000_000, 100_000])
def test_a_feature_that_nearly_repeats_another_takes_none_of_its_effect(sample_jets, monkeypatch):
    """It comes first by name, so it starts with all of that effect and has to hand it over."""
    monkeypatch.setattr(selection, "SAMPLE_JETS", sample_jets)
    x, y, features = jets(2, 300_000)
    features["nearly_rho"] = features["rho"] + np.random.default_rng(5).normal(0, 2, len(x))
    calibration = quietly(jetcal.derive, x, y, feature=features)
    truth = np.array([20.0, 30, 50])
    own = {"eta": 0.5, "rho": 15, "tracks": 8}
    low, high = (calibration.response(truth, nearly_rho=value, **own) for value in (13, 17))
    error = calibration.response_error(truth, nearly_rho=15, **own)
    assert (np.abs(high - low) < 3 * error).all()
