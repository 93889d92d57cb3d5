"""The result does not depend on the truth spectrum, and does depend on the rest of a weight."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import quietly, signed_weights, with_warnings

import jetcal
from validation import scenarios
from validation.detectors import response

X = np.geomspace(12, 2000, 30)


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(1)
    x, _ = scenarios.even_in_log(rng, 20_000)
    return x, scenarios.CALORIMETER.measure(rng, x)[0], rng.uniform(0, 4, len(x))


def results(sample, weight, **options):
    x, y, eta = sample
    by = {"eta": (eta, [0, 1, 2, 3, 4])}
    found, said = with_warnings(jetcal.derive, x, y, weight, by=by, **options)
    table = quietly(jetcal.closure, found, x, y, weight, by=by)
    return found.response(X, eta=1.5), found.response_error(X, eta=1.5), table, said


OF_TRUTH = {
    "x^-7": lambda x: x**-7,
    "x^12": lambda x: x**12,
    "slices": lambda x: 1e9 / 40.0 ** np.searchsorted([15, 30, 50, 80, 120, 300], x, "right"),
    "wavy": lambda x: np.exp(3 * np.sin(3 * np.log(x))),
}


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["median", "mean", "mode"])
@pytest.mark.parametrize("kind", OF_TRUTH)
def test_a_weight_of_truth_alone_changes_neither_fit_nor_band_nor_bins(sample, kind, estimator):
    plain = results(sample, None, estimator=estimator)
    weighted = results(sample, OF_TRUTH[kind](sample[0]), estimator=estimator)
    assert weighted[0] == pytest.approx(plain[0], rel=1e-9)
    assert weighted[1] == pytest.approx(plain[1], rel=1e-6)
    for column in ("x_low", "x_high", "closure", "closure_error"):
        assert weighted[2][column] == pytest.approx(plain[2][column], rel=1e-6, nan_ok=True)
    assert weighted[3] == plain[3]


@pytest.mark.slow
@given(st.floats(-8, 8), st.floats(11, 2000), st.floats(-6, 6))
def test_nor_much_with_a_step_inside_a_cell_and_a_part_that_is_not_of_truth(
    sample, power, step, decades
):
    x = sample[0]
    other = signed_weights(np.random.default_rng(2), len(x))
    plain = results(sample, other)
    weighted = results(sample, other * x**power * np.where(x > step, 10**decades, 1))
    # Both hold the same jets, so they differ by less than either's error.
    assert np.sqrt(np.mean(((weighted[0] - plain[0]) / plain[1]) ** 2)) < 1
    assert np.median(weighted[1] / plain[1]) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("regions", [1, 82])
def test_a_weight_that_goes_with_the_response_counts_even_in_sparse_regions(regions):
    rng = np.random.default_rng(3)
    x, eta = scenarios.even_in_log(rng, 40_000)[0], rng.uniform(0, regions, 40_000)
    heavy = rng.random(len(x)) < 0.1
    y, weight = x * rng.normal(np.where(heavy, 1.0, 0.8), 0.1), np.where(heavy, 9, 1) * x**-5
    found = quietly(
        jetcal.derive, x, y, weight, by={"eta": (eta, range(regions + 1))}, estimator="mean"
    )
    middles = np.arange(regions) + 0.5
    error = np.sqrt((found.response_error(200, eta=middles) ** 2).sum()) / regions
    assert found.response(200, eta=middles).mean() == pytest.approx(0.9, abs=4 * error)


def test_a_given_bin_keeps_the_samples_own_spectrum(sample):
    x, y, _ = sample
    table = quietly(jetcal.closure, quietly(jetcal.derive, x, y), x, y, x**-5, bins=[20, 2000])
    assert table["x"] == pytest.approx(np.average(x, weights=x**-5 * (x >= 20) * (x < 2000)))


@pytest.mark.slow
@pytest.mark.parametrize("spectrum", [scenarios.slices, scenarios.flat])
@pytest.mark.parametrize(("estimator", "regions"), [("median", 82), ("mode", 20)])
def test_curves_of_weighted_qcd_reach_the_highest_jets(spectrum, estimator, regions):
    rng = np.random.default_rng(4)
    x, weight = spectrum(rng, 400_000)
    y, eta = scenarios.CALORIMETER.measure(rng, x)[0], rng.uniform(0, regions, len(x))
    by = {"eta": (eta, range(regions + 1))}
    found = quietly(jetcal.derive, x, y, weight, by=by, estimator=estimator)
    middles = np.arange(regions) + 0.5
    error = found.response_error(1000, eta=middles)
    assert error.max() < 0.01
    assert (np.abs(found.response(1000, eta=middles) - response(1000)) < 4.5 * error).all()


def test_weights_that_ruin_the_precision_get_one_warning_with_the_range_and_the_gain(sample):
    x = sample[0]
    weight = np.where((x < 50) & (np.arange(len(x)) % 25 == 0), 1000.0, 1)
    (said,) = (line for line in results(sample, weight)[3].splitlines() if "weight" in line)
    assert "at truth 10 to 50 GeV, so the errors there are" in said
    # One jet in 25 is left by the weights, and nearly all by a cut on the heaviest.
    gains = re.findall(r"(\S+) times", said)
    assert list(map(float, gains)) == pytest.approx([5, 5], abs=0.6)


@pytest.mark.parametrize("kind", ["lognormal", "signed", "steep"])
def test_healthy_weights_get_no_warning(kind):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = scenarios.falling(rng, 20_000)[0]
        weight = {
            "lognormal": rng.lognormal(0, 0.8, len(x)),
            "signed": np.where(rng.random(len(x)) < 0.3, -1, 1),
            "steep": rng.uniform(0, 2, len(x)) * x**-6,
        }[kind]
        assert "weight" not in with_warnings(jetcal.derive, x, rng.normal(x, 3), weight)[1]


@pytest.mark.slow
@pytest.mark.parametrize("events", ["event < 120000000", "event % 5 != 0"])
def test_tev_jets_of_other_events_close_in_a_real_qcd_sample(samples, events):
    # Twin: test_curves_of_weighted_qcd_reach_the_highest_jets
    path = samples / "pythia_qcd.root"
    study = jetcal.derive_files(path, by="abseta=cms", tolerance=0.02, cut=events)
    others = jetcal.read_pairs(path, cut=[f"!({events})", "truth > 800"])
    calibrated = study.calibrations["median"].apply(others["reco"], eta=others["eta"])
    low, median, high = np.quantile(calibrated / others["truth"], [0.16, 0.5, 0.84])
    assert median == pytest.approx(1, abs=0.01)
    assert (high - low) / 2 < 0.05
    assert len(study.closure.where(abseta_low=0)) >= 8
    assert sum("dominant weights" in warning for warning in study.warnings) == 1
    # Reco jets are stored down to 2 GeV, which only the lowest cell in the gap at |eta| = 3 feels.
    assert (
        study.closure.where(status="threshold")["jets"].sum() < 0.002 * study.closure["jets"].sum()
    )
    assert (study.verdict.passed, study.verdict.conclusive) == (True, False)
