"""Runs of cells: where their jets lie, how their errors are steadied, and when a fit is refused."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import distributions_of, evenly, filled

from jetcal.kernels import fill
from jetcal.response import status
from jetcal.response.binning import given_binning
from jetcal.response.distributions import Distributions
from jetcal.response.estimators import estimator_named
from jetcal.response.estimators.estimator import Estimates
from jetcal.response.region_response import RegionResponse, steady_errors
from jetcal.response.regions import Regions


def test_a_run_has_the_mean_and_the_variance_of_the_logarithms_of_its_jets():
    binning = given_binning([20, 30], Regions())
    truth = evenly(stats.truncpareto(3, 1.5, scale=20), 10_000)
    histogram = filled(binning, truth, truth)
    response = RegionResponse(histogram.cells(0), binning, estimator_named("mean"))
    mean, variance = response.log_truth([(0, 1), (0, binning.cells)])
    runs = np.log(truth[truth < binning.edges[1]]), np.log(truth)
    assert mean == pytest.approx([own.mean() for own in runs], abs=1e-5)
    assert variance == pytest.approx([own.var() for own in runs], rel=0.01)


def steadied(log_x, per_jet, jets, width_noise=0.0):
    """The variance for one jet in each bin, after `steady_errors`."""
    sums = np.zeros((len(log_x), fill.SUMS))
    sums[:, [fill.JETS, fill.W, fill.W2]] = jets
    sums[:, fill.WX] = jets * np.exp(log_x)
    ones = np.ones(len(log_x))
    words = np.full(len(ones), status.OK, object)
    estimates = Estimates(ones, ones, np.sqrt(np.array(per_jet) / jets), width_noise * ones, words)
    rows = Distributions(np.arange(2.0), sums[:, :3], sums[:, :3], sums)
    return jets * steady_errors(estimates, rows).centre_error ** 2


@pytest.mark.parametrize(("width_noise", "trend_jets"), [(0, 150), (0.3, 450)])
def test_a_variance_is_averaged_with_a_trend_that_counts_as_so_many_jets(width_noise, trend_jets):
    """The trend is level at 2. A width known to 30% from 50 jets takes 450 for 10%."""
    own = np.array([1.0, 4, 1])
    found = steadied(np.arange(3.0), own, 50, width_noise)
    assert found == pytest.approx((50 * own + 2 * trend_jets) / (50 + trend_jets))


@pytest.mark.parametrize(("bins", "is_followed"), [(2, True), (6, False), (7, True)])
def test_the_trend_bends_from_seven_bins_on(bins, is_followed):
    log_x = np.linspace(0, 2, bins)
    own = np.exp(log_x**2)
    assert np.allclose(steadied(log_x, own, 50), own) == is_followed


@pytest.mark.parametrize(("jets", "is_believed"), [(400, False), (4000, True)])
def test_a_core_far_narrower_than_the_jets_needs_two_hundred_of_them(jets, is_believed):
    parts = (evenly(stats.norm(1, width), jets // 2) for width in (0.03, 0.4))
    found = estimator_named("mode")(distributions_of([np.concatenate(list(parts))]))
    assert found.usable[0] == is_believed


@pytest.mark.parametrize(("window", "jets"), [(3, 50), (1.5, 50), (0.75, 1600)])
def test_a_narrow_window_takes_more_jets(window, jets):
    assert estimator_named("mode", window).fewest_jets == jets


@pytest.mark.parametrize("name", ["mean", "median", "mode"])
def test_a_narrow_part_of_a_mixture_pulls_on_the_centre_as_its_preference_says(name):
    estimator = estimator_named(name)
    parts = (
        evenly(stats.norm(0.99, 0.1 / 1.05), 200_000),
        evenly(stats.norm(1.01, 0.1 * 1.05), 200_000),
    )
    shift = estimator(distributions_of([np.concatenate(parts)])).centre[0] - 1
    assert -shift / 0.01 / np.log(1.05) == pytest.approx(estimator.preference_for_narrow, abs=0.05)


@pytest.mark.parametrize(("share", "is_unresolved"), [(0.015, False), (0.025, True)])
def test_jets_inside_one_bin_get_its_width_as_an_error_unless_they_are_a_point(
    share, is_unresolved
):
    """The bin is this `share` of their centre wide."""
    edges = distributions_of([np.ones(1)]).edges
    low, high = edges[np.searchsorted(edges, 0.1) :][:2]
    shift = (high - low) / share - low
    spread = np.linspace(low, high, 1001)[1:-1] + shift
    rows = distributions_of([spread, np.full(999, spread[0])])
    rows = replace(rows, edges=rows.edges + shift)
    fits = np.array([[spread[0], 1e-9, 0, 0]] * 2)
    unresolved = estimator_named("median").allow_for_coarse_bins(rows, fits)
    assert unresolved.tolist() == [is_unresolved, False]
    assert fits[:, 2] == pytest.approx([(high - low) / np.sqrt(12), 0], abs=1e-7)
