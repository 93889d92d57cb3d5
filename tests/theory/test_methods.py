import numpy as np
import pytest
from support import paper_f, quietly

import jetcal

FINE = np.arange(20, 100.1, 0.5)


def worst(table, estimator, column="closure"):
    return np.abs(table.where(estimator=estimator)[column] - 1).max()


@pytest.mark.parametrize(("estimator", "within"), [("mean", 1e-4), ("peak", 1e-4), ("mode", 5e-4)])
def test_the_exact_method_closes_a_model(estimator, within):
    table = jetcal.predict(sigma=9.8, method="exact", estimator=estimator, points=FINE)
    assert worst(table, estimator, "closure_exact") < within


def test_its_curve_solves_the_papers_differential_equation():
    g, x = jetcal.derive_model("peak", sigma=9.8, method="exact")._chain.last.parts[0].curve, FINE
    assert g(x, 2) == pytest.approx(g(x, 1) ** 2 * (g(x) - paper_f(x)) / 9.8**2, abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_exact_method_closes_from_histograms_alone(seed):
    study = jetcal.run_toy(
        sigma=9.8, jets=10**7, method="exact", estimator="mean,mode,peak", seed=seed
    )
    for estimator, within in (("mean", 0.002), ("mode", 0.004), ("peak", 0.01)):
        assert worst(study.closure, estimator) < within
    assert "widens the resolution by at most" in repr(study)
    assert not study.warnings


@pytest.mark.slow
@pytest.mark.parametrize("method", ["iterated", "corrected", "exact"])
@pytest.mark.parametrize("extrapolation", ["constant", "linear"])
def test_each_method_improves_on_measured_jets_and_saves(method, extrapolation, tmp_path):
    def sample(seed):
        rng = np.random.default_rng(seed)
        truth = np.exp(rng.uniform(np.log(12), np.log(200), 2_000_000))
        return truth, rng.normal(paper_f(truth), 5)

    def miss(calibration):
        return worst(jetcal.closure(calibration, *sample(2), bins=[20, 25, 30, 40, 60]), "mean")

    plain = quietly(jetcal.derive, *sample(1), estimator="mean", extrapolation=extrapolation)
    found = quietly(
        jetcal.derive, *sample(1), estimator="mean", extrapolation=extrapolation, method=method
    )
    found.save(tmp_path / "c.json")
    assert miss(jetcal.load(tmp_path / "c.json")) < miss(plain) / 2
    assert found.response(30) == plain.response(30)


def test_given_parameters_shift_the_curve_as_written():
    found = jetcal.derive_model(method="corrected", corrected_parameters=[5, 20, 20])
    assert found.apply(paper_f(FINE) + 5 / (1 + np.exp((FINE - 20) / 20))) == pytest.approx(FINE)


def test_more_iterations_close_the_mean_better():
    misses = [
        worst(
            jetcal.predict(estimator="mean", method="iterated", iterations=k),
            "mean",
            "closure_exact",
        )
        for k in (1, 3)
    ]
    assert misses[1] < misses[0] / 3


@pytest.mark.parametrize("method", ["corrected", "exact"])
@pytest.mark.parametrize("jets", [30, 3000])
def test_a_sample_that_is_too_small_says_so_and_keeps_plain_inversion(method, jets):
    rng = np.random.default_rng(3)
    truth = rng.uniform(30, 100, jets)
    reco = rng.normal(paper_f(truth), 5)
    with pytest.warns(jetcal.JetcalWarning) as caught:
        found = jetcal.derive(truth, reco, estimator="mean", method=method)
    assert any("the sample is too small" in str(warning.message) for warning in caught)
    assert found.apply(50 * found.response(50)) == pytest.approx(50)


def test_a_curve_that_a_method_would_fold_is_refused():
    with pytest.raises(jetcal.JetcalError, match="method corrected: the curve is not increasing"):
        jetcal.derive_model(method="corrected", corrected_parameters=[50, 20, 2])


def test_predictions_for_a_calibration_from_jets():
    rng = np.random.default_rng(4)
    truth = rng.uniform(2, 150, 3_000_000)
    found = jetcal.derive(
        truth, rng.normal(paper_f(truth), 7), estimator="mean", extrapolation="linear"
    )
    for model in (None, "paper"):
        table = jetcal.predict(found, model=model, points=[20, 30])
        assert table["closure_exact"] == pytest.approx([0.9645, 0.9824], abs=0.004)
    assert jetcal.predict(found, model="paper", sigma=9.8, points=[20])["closure_exact"] < 0.95


def test_iterating_says_when_it_does_harm():
    method_result = (
        jetcal.derive_model("peak", sigma=9.8, method="iterated")._chain.last.parts[0].method_result
    )
    assert (
        "worse than with plain inversion at truth 20 GeV: 25.7% off, from 15.2%"
        in method_result.shortfall
    )
