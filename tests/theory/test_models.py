import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import jetcal
from jetcal.toy.shapes import CrystalBall, Gaussian, LogNormal

GOOD = '[response]\nkind = "linear"\nslope = 0.8\n[resolution]\nnoise = 4\n'


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", [Gaussian(), LogNormal(), CrystalBall(), CrystalBall(alpha_low=0.4, n_low=3.5)]
)
def test_a_shapes_quantiles_probabilities_and_density_agree(shape):
    f, sigma, t = np.array(40.0), np.array(6.0), np.linspace(-3, 4, 20_001)
    y = shape.reco(f, sigma, t)
    assert shape.probability_below(f, sigma, y) == pytest.approx(stats.norm.cdf(t), rel=1e-9)
    integral = cumulative_trapezoid(np.exp(shape.log_density(f, sigma, y)), y, initial=0)
    assert integral == pytest.approx(stats.norm.cdf(t) - stats.norm.cdf(t[0]), abs=1e-6)


def test_a_one_sided_crystal_ball_is_scipys():
    y = np.linspace(-20, 5, 50)
    found = CrystalBall(alpha_low=1.1, n_low=4, alpha_high=30).probability_below(0, 1, y)
    assert found == pytest.approx(stats.crystalball.cdf(y, 1.1, 4))


def test_eta_changes_the_calorimeter_and_a_toy_follows_it():
    model, edges = jetcal.Model.load("calorimeter"), [0, 1, 1.8, 4.4]
    found = jetcal.run_toy(model=model, by={"abseta": edges}, jets=50_000, estimator="peak")
    for eta in (0.5, 1.4, 3.1):
        calibration = found.calibrations["peak"]
        error = calibration.response_error(200, eta=eta)
        assert calibration.response(200, eta=-eta) == pytest.approx(
            model.f(200, eta) / 200, abs=4 * error
        )
    assert model.sigma(100) == pytest.approx(np.sqrt(2.5**2 + 0.6**2 * 100 + 3**2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD.replace("0.8", "-1"), "slope: must be above 0"),
        (GOOD.replace("4", "-4"), "resolution.noise: must be at least 0"),
        (GOOD.replace("4", "0"), "resolution: one of noise"),
        (GOOD.replace("noise", "nois"), "unknown key 'resolution.nois'"),
        ("treshold = 3\n" + GOOD, "unknown key 'treshold'.*'threshold'"),
        (GOOD.replace("linear", "linar"), "did you mean 'linear'"),
        (GOOD + "[spectrum]\nlow = 500", "low .* must be below high"),
        (GOOD + "[shape]\nkind = 'crystalball'\nn_low = 2", "n_low"),
        (
            "resolution = 3\n[response]\nkind = 'table'\nx = [10, 20, 30, 40]\nf = [9, 19, 15, 35]",
            "not increasing between x = 18.* and 28",
        ),
        (
            "resolution = 3\n[response]\nkind = 'calorimeter'\n"
            "deficit = -30\npivot = 20\nexponent = 3",
            "not increasing between x = ",
        ),
        ("[response", "not valid TOML"),
    ],
)
def test_a_bad_model_is_refused_with_its_key_or_range(tmp_path, text, message):
    (tmp_path / "model.toml").write_text(text)
    with pytest.raises(jetcal.JetcalError, match=rf"model\.toml.*{message}"):
        jetcal.Model.load(tmp_path / "model.toml")


def test_other_bad_models():
    with pytest.raises(jetcal.JetcalError, match="not increasing between"):
        jetcal.Model(response=lambda x: x + 20 * np.sin(x / 10), resolution=3)
    with pytest.raises(jetcal.JetcalError, match="did you mean 'paper'"):
        jetcal.run_toy(model="papr")
    with pytest.raises(jetcal.JetcalError, match="log-normal needs f above"):
        jetcal.predict(model={"response": "paper", "resolution": 30, "shape": "Log-Normal"})
