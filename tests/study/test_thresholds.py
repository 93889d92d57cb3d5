"""Thresholds that are not a clean cut, and losses that are no threshold."""

import warnings

import numpy as np
import pytest
from support import quietly

import jetcal

BINS = [10, 15, 18, 20, 22, 25, 30, 35, 45, 100, 1000]


def f(x):
    return x * (0.6 + 0.06 * np.log(x))


def sample(jets, seed=0):
    rng = np.random.default_rng(seed)
    x = 1 / rng.uniform(1 / 1000, 1 / 10, jets)
    return rng, x, rng.normal(f(x), 0.8 * np.sqrt(9 + x + 0.0025 * x**2))


PASSES = {
    "leaky": lambda rng, x, y: (y > 15) | (rng.random(len(x)) < 1e-3),
    "smeared": lambda rng, x, y: y * rng.normal(1, 0.15, len(x)) > 15,
    "varying": lambda rng, x, y: y > rng.uniform(10, 20, len(x)),
    "inefficient": lambda rng, x, y: rng.random(len(x)) > 0.6 * np.exp((10 - x) / 8),
    "both": lambda rng, x, y: (y > 15) & (rng.random(len(x)) > 0.4 * np.exp((10 - x) / 10)),
}


def assert_trusted_bins_are_unbiased(truth, reco, uncut, **options):
    calibration = quietly(jetcal.derive, truth, reco, bins=BINS, **options)
    found, whole = (quietly(jetcal.closure, calibration, *jets) for jets in ((truth, reco), uncut))
    trusted = np.isin(found["status"], ["ok", "recovered"])
    bias = np.abs(found["response"] - whole["response"]) - 2 * found["response_error"]
    assert trusted[-1]
    assert (bias[trusted] < 0.005 * whole["response"][trusted]).all()


@pytest.mark.parametrize("recover", [False, True])
@pytest.mark.parametrize("estimator", ["median", "mode"])
@pytest.mark.parametrize("kind", PASSES)
def test_with_unmatched_jets_no_trusted_bin_is_biased(kind, estimator, recover):
    rng, x, y = sample(600_000)
    reco = np.where(PASSES[kind](rng, x, y), y, np.nan)
    assert_trusted_bins_are_unbiased(x, reco, (x, y), estimator=estimator, recover=recover)


@pytest.mark.parametrize("kind", ["leaky", "smeared"])
def test_nor_with_pairs_alone(kind):
    rng, x, y = sample(1_000_000)
    kept = PASSES[kind](rng, x, y)
    assert_trusted_bins_are_unbiased(x[kept], y[kept], (x, y))


@pytest.mark.parametrize("seed", range(8))
def test_a_smeared_threshold_among_few_pairs_is_at_least_suspected(seed):
    rng, x, y = sample(20_000, seed)
    kept = PASSES["smeared"](rng, x, y)
    with pytest.warns(jetcal.JetcalWarning, match="threshold"):
        jetcal.derive(x[kept], y[kept])


@pytest.mark.parametrize("shape", ["pileup", "uniform"])
def test_a_short_low_side_alone_is_no_threshold(shape):
    rng, x, _ = sample(500_000)
    y = f(x) * rng.normal(1, 0.1, len(x)) + 20 + rng.gamma(3, 5, len(x))
    y = y if shape == "pileup" else f(x) * rng.uniform(0.5, 1.5, len(x))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jetcal.derive(x, y)
    assert not caught


def test_a_frozen_factor_that_spoils_the_lowest_bins_is_named():
    rng, x, _ = sample(200_000)
    y = rng.normal(f(x) + 25, 12)
    with pytest.warns(jetcal.JetcalWarning, match="try linear extrapolation"):
        jetcal.derive(x, y, estimator="mode")
    jetcal.derive(x, y, estimator="mode", extrapolation="linear")


def test_the_band_grows_beyond_the_last_jets_and_a_warning_says_where_they_end():
    _, x, y = sample(500_000)
    with pytest.warns(jetcal.JetcalWarning, match="the top is extrapolated"):
        found = jetcal.derive(x[x < 150], y[x < 150], bins=BINS)
    miss = abs(found.response(900) - f(900) / 900)
    assert miss / 3 < found.response_error(900) < 3 * miss
