"""Errors of sparse bins, drawn towards the trend of their neighbours."""

import numpy as np

from jetcal.response.binning import given_binning
from jetcal.response.estimators import estimator_named
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.region_response import steady_errors
from jetcal.response.regions import Regions


def own_and_steady_errors(widths, jets):
    """For the medians of Gaussian bins, each over its true error."""
    rng, bins = np.random.default_rng(0), len(widths)
    histogram = ResponseHistogram(given_binning(1.1 ** np.arange(bins + 1.0), Regions()))
    truth = np.repeat(1.1 ** (np.arange(bins) + 0.5), jets)
    reco = truth * rng.normal(1, np.repeat(widths, jets))
    histogram.fill(truth, reco, np.ones(len(truth)), np.zeros(len(truth), np.int32))
    rows = histogram.cells(0)
    own, true = estimator_named("median")(rows), widths * np.sqrt(np.pi / 2 / jets)
    return own.centre_error / true, steady_errors(own, rows).centre_error / true


def test_the_errors_of_sparse_bins_scatter_less_and_keep_their_size():
    own, steady = own_and_steady_errors(np.geomspace(0.3, 0.05, 60), 30)
    # A bin keeps a sixth of its own noise, and the trend's three parameters add a fifth.
    assert steady.std() < own.std() / 2
    assert abs(np.sqrt(np.mean(steady**2) / np.mean(own**2)) - 1) < own.std() / np.sqrt(60)


def test_a_well_filled_bin_keeps_its_own_error_against_the_trend():
    own, steady = own_and_steady_errors(np.where(np.arange(9) == 4, 0.3, 0.1), 30_000)
    np.testing.assert_allclose(steady, own, rtol=0.01)


def test_outliers_do_not_bias_an_average_of_means_by_their_errors():
    """A bin with an outlier has both a higher mean and a larger error of its own."""
    rng, bins, jets = np.random.default_rng(0), 600, 400
    histogram = ResponseHistogram(given_binning(1.01 ** np.arange(bins + 1.0), Regions()))
    truth = np.repeat(1.01 ** (np.arange(bins) + 0.5), jets)
    response = rng.normal(1, 0.05, len(truth)) + (rng.random(len(truth)) < 0.02)
    histogram.fill(truth, truth * response, np.ones(len(truth)), np.zeros(len(truth), np.int32))
    rows = histogram.cells(0)
    means = steady_errors(estimator_named("mean")(rows), rows)
    bias = np.average(means.centre, weights=means.centre_error**-2) - response.mean()
    assert abs(bias) < means.centre.std() / 10
