"""The classes, scores and goodness of the distribution's fit, on histograms with no noise."""

import numpy as np
import pytest
from scipy import stats

from jetcal.calibration.distribution.quantile_surface import LOG_WIDTH, QuantileSurface
from jetcal.kernels import fill
from jetcal.response.distributions import Distributions
from jetcal.response.estimators import estimator_named
from jetcal.study.distribution import surface_fit
from jetcal.study.distribution.surface_fit import Slices, _Classes

EDGES = np.linspace(-8, 8, 3201)
ROWS = surface_fit._ROWS


def slices_of(shape, jets, rows=1, floor=-np.inf, ceiling=np.inf, blur=0.0):
    counts = np.tile(jets * np.diff(shape.cdf(EDGES), prepend=0, append=1), (rows, 1))
    sums = np.zeros((rows, fill.SUMS))
    sums[:, [fill.JETS, fill.W, fill.W2]] = jets
    same = np.ones(rows)
    histograms = Distributions(EDGES, counts, counts, sums)
    return Slices(
        histograms, np.linspace(0, 1, rows), 0 * same, blur * same, floor * same, ceiling * same
    )


@pytest.mark.parametrize("limits", [{}, {"floor": -1.1, "ceiling": 2.1}])
def test_the_scores_are_the_derivatives_of_the_shares(limits):
    slices = slices_of(stats.norm, 1, **limits)
    classes = _Classes(slices, np.zeros((1, ROWS)))
    used = classes.share[0] > 0
    assert used.sum() == (12 if limits else 34)
    assert classes.weight() / classes.weight().sum() == pytest.approx(classes.share, rel=1e-4)
    for parameter, step in enumerate(1e-5 * np.eye(ROWS)):
        # Jets that move down in a fixed model look as a model does that moves up.
        moved = _Classes(slices, -step[None]).weight()[0, used]
        wanted = (
            np.log(moved / moved.sum() * classes.weight().sum() / classes.weight()[0, used]) / 1e-5
        )
        assert classes.scores()[0, parameter, used] == pytest.approx(wanted, abs=0.02)


def test_the_goodness_is_pearsons_and_the_misfit_the_shift_in_widths():
    found = surface_fit._goodness(slices_of(stats.norm(0.02), 1e8), np.zeros((1, ROWS)), 3, 300)
    cuts = np.concatenate([[-np.inf], np.arange(-4, 4.1, 0.5), [np.inf]])
    counts, expected = (1e8 * np.diff(stats.norm.cdf(cuts, shift)) for shift in (0.02, 0))
    assert found.chi2 == pytest.approx(
        ((counts - expected) ** 2 / np.maximum(counts, expected)).sum(), rel=1e-3
    )
    assert (found.ndf, found.misfit) == pytest.approx((18 - 1 - 3, 0.02), rel=0.03)


@pytest.mark.parametrize(("jets", "is_normal"), [(500, True), (5000, False)])
def test_a_width_that_is_a_tenth_off_shows_in_enough_jets(jets, is_normal):
    assert surface_fit.is_unit_normal(slices_of(stats.norm(0, 1.1), jets)) == is_normal


def test_the_fit_takes_off_the_blur_and_has_a_gaussians_error_on_its_width():
    slices = slices_of(stats.norm(0, 0.5), 1e5, rows=20, blur=0.3)
    start = QuantileSurface.gaussian((0, 1), slices.place, np.full(20, 0.45))
    found = surface_fit.fit_surface(slices, start, estimator_named("mean"))
    middle = np.array([0.5])
    assert np.exp(found.parameters(middle)[0, LOG_WIDTH]) == pytest.approx(0.4, rel=2e-3)
    # Between that of all jets together and that of one row.
    assert 1 / np.sqrt(2 * 2e6) < found.width_error(middle) < 1 / np.sqrt(2 * 1e5)
