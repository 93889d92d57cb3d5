"""A known response, put into toy jets and recovered."""

import itertools

import numpy as np
import pytest
from support import ESTIMATORS, assert_unit_pulls, paper_f, quietly, signed_weights

import jetcal

WIDE_BINS = [10, 12, 15, 17, 20, 23, 27, 30, 35, 40, 45, 57, 72, 90, 120, 150, 200, 300]


@pytest.fixture(scope="module")
def big_toy():
    return jetcal.run_toy(jets=10**7, estimator=ESTIMATORS, seed=1).closure


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "closure", "within"),
    [("mean", 0.9645, 0.0015), ("median", 1, 0.001), ("mode", 1.029, 0.003), ("peak", 1.08, 0.008)],
)
def test_the_papers_closure_at_20_gev(big_toy, estimator, closure, within):
    assert big_toy.where(estimator=estimator, x=20)["closure"] == pytest.approx(
        [closure], abs=within
    )


@pytest.mark.slow
def test_the_papers_resolution_at_20_gev(big_toy):
    assert big_toy.where(estimator="mean", x=20)["resolution"] == pytest.approx([0.507], abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["paper", "linear", "cuberoot", "calorimeter", "tabulated"])
def test_closure_and_resolution_scatter_around_their_exact_predictions(model):
    studies = [
        jetcal.run_toy(model=model, jets=10**5, estimator=ESTIMATORS, seed=k) for k in range(6)
    ]
    for name, column in itertools.product(ESTIMATORS, ("closure", "resolution")):
        tables = [study.closure.where(estimator=name) for study in studies]
        assert_unit_pulls(
            [(t[column] - t[f"{column}_exact"]) / t[f"{column}_error"] for t in tables]
        )


def wide_bin_sample(rng, spectrum, jets):
    """x^-5 would leave some hundred jets above 200 GeV, so it comes by weight or by slice."""
    if spectrum == "x^-5 in each bin":
        low, high = np.array(WIDE_BINS, float)[rng.integers(17, size=jets) + np.array([[0], [1]])]
        return (low**-4 + rng.random(jets) * (high**-4 - low**-4)) ** -0.25, None
    truth = rng.uniform(10, 300, jets)
    return truth, None if spectrum == "flat" else truth**-5


@pytest.mark.slow
@pytest.mark.parametrize("spectrum", ["flat", "x^-5 by weight", "x^-5 in each bin"])
@pytest.mark.parametrize("skew", [0, 0.3])
def test_wide_bins_recover_the_true_response(spectrum, skew):
    rng = np.random.default_rng(7)
    truth, weight = wide_bin_sample(rng, spectrum, 2 * 10**7)
    t = rng.standard_normal(len(truth))
    reco = paper_f(truth) + 7 * (np.expm1(skew * t) / skew if skew else t)
    x = np.geomspace(25, 200, 100)
    mean_shift = 7 * np.expm1(skew**2 / 2) / skew if skew else 0
    for name, shift in (("median", 0), ("mean", mean_shift)):
        calibration = quietly(jetcal.derive, truth, reco, weight, bins=WIDE_BINS, estimator=name)
        assert calibration.response(x) * x == pytest.approx(paper_f(x) + shift, rel=0.0015)


@pytest.mark.slow
@pytest.mark.parametrize("power", [0, 5])
@pytest.mark.parametrize("shape", ["gaussian", "lognormal", "crystalball"])
def test_wide_bins_of_compiled_toy_jets_recover_it_too(power, shape):
    model = jetcal.Model(response="paper", resolution=7, shape=shape, spectrum={"power": power})
    study = jetcal.run_toy(model=model, bins=WIDE_BINS, jets=2 * 10**7 // 17, estimator="median")
    x = np.geomspace(25, 200, 100)
    true = jetcal.predict(model=model, points=x, estimator="median")["response"]
    assert study.calibrations["median"].response(x) == pytest.approx(true, rel=0.0015)


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_band_has_unit_pulls(name, weighted):
    x, pulls = np.geomspace(22, 280, 12), []
    for seed in range(200):
        rng = np.random.default_rng([seed, weighted])
        truth = np.exp(rng.uniform(np.log(20), np.log(300), 100_000))
        weight = signed_weights(rng, len(truth)) if weighted else None
        found = quietly(jetcal.derive, truth, rng.normal(paper_f(truth), 5), weight, estimator=name)
        pulls.append((found.response(x) - paper_f(x) / x) / found.response_error(x))
    assert 0.85 < np.sqrt(np.mean(np.square(pulls))) < 1.15


@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 26), marks=pytest.mark.slow)])
def test_82_eta_bins_with_sparse_forward_ones_need_no_help(seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        truth, eta = 15 * (1 + rng.pareto(1.5, 60_000)), rng.normal(0, 1.4, 60_000)
        reco = rng.normal(truth * (0.9 - 0.03 * np.abs(eta)) - 2, np.sqrt(9 + truth))
        weight = signed_weights(rng, len(truth)) if seed % 2 else None
        with pytest.warns(jetcal.JetcalWarning) as caught:
            found = jetcal.derive(
                truth, reco, weight, by={"eta": (eta, "cms")}, estimator=ESTIMATORS[seed % 3]
            )
        assert any("too few jets for a" in str(warning.message) for warning in caught)
        edges = found.by["eta"]
        assert len(edges) == 83
        for low, part in zip(edges, found._chain.last.parts, strict=False):
            z = found.apply(np.geomspace(0.1, 10 * part.curve.y_range[1], 400), eta=low)
            assert np.isfinite(z).all()
            assert (np.diff(z, prepend=0) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", ["paper", "cuberoot"])
def test_the_response_of_toy_jets_in_wide_bins_has_unit_pulls(model):
    options = {"model": model, "bins": [20, 60, 200, 300], "jets": 30_000, "threads": 1}
    tables = [jetcal.run_toy(seed=seed, **options).closure for seed in range(60)]
    response, error = (
        np.array([t[name] for t in tables]) for name in ("response", "response_error")
    )
    for pulls in ((response - response.mean(axis=0)) / error).T:
        assert_unit_pulls(pulls)
