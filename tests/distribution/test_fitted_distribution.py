"""The fitted distribution of reco, held against detectors whose tails are known."""

import json
import pickle

import awkward as ak
import hist
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate
from scipy.special import ndtr, ndtri
from support import ROOT, quietly, signed_weights, with_warnings

import jetcal
from jetcal.calibration.calibration import chain_of
from jetcal.calibration.distribution.quantile_surface import QuantileSurface, shape_modes
from validation.distribution import POINTS, prediction_misses, quantile_misses, rms
from validation.tails import DETECTORS, SHARES, TailedDetector, calorimeter

SKEWED = DETECTORS["drifting skew"]
GAUSSIAN = TailedDetector(calorimeter, lambda x, t: t + 0 * x)
# With a few dozen quantiles that are correlated, none should be further off by chance.
MOST_ERRORS = 4


def derived(*arrays, **options):
    return quietly(jetcal.derive, *arrays, **options)


@pytest.fixture(scope="module")
def skewed():
    return derived(*SKEWED.jets(1, 300_000))


@pytest.mark.slow
@pytest.mark.parametrize("name", DETECTORS)
def test_a_median_calibration_predicts_the_mean_and_the_mode(name):
    detector = DETECTORS[name]
    calibration = derived(*detector.jets(0, 1_000_000))
    response, closure = np.abs(prediction_misses(detector, calibration)).swapaxes(0, 1)
    # At 25 GeV the median itself is known to 0.1 or 0.2%, and every prediction shares that error.
    error = calibration.response_error(POINTS) / calibration.response(POINTS)
    assert (response < np.maximum(0.003, 3 * error)).all()
    assert (closure < np.maximum(0.002, 2 * error)).all()
    assert np.abs(quantile_misses(detector, calibration)[0]).max() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["median", "mean", "mode", "peak"])
def test_the_quantiles_are_those_of_the_jets_whatever_is_calibrated(estimator):
    calibration = derived(*SKEWED.jets(2, 200_000), estimator=estimator, method="exact")
    assert np.abs(quantile_misses(SKEWED, calibration)[1]).max() < MOST_ERRORS


@pytest.mark.slow
def test_the_errors_on_quantiles_are_honest():
    pulls = [quantile_misses(SKEWED, derived(*SKEWED.jets(s, 30_000)))[1] for s in range(40)]
    by_share = np.sqrt(np.mean(np.square(pulls), axis=(0, 1)))
    assert 0.75 < rms(pulls) < 1.1
    assert ((by_share > 0.6) & (by_share < 1.25)).all()


def test_weights_of_either_sign_and_of_the_response_count():
    """The weights turn a wider Gaussian into that of the detector."""
    rng = np.random.default_rng(3)
    x, y = GAUSSIAN.jets(3, 400_000, widening=1.3)
    pulls = (y - calorimeter(x)) / GAUSSIAN.width(x)
    weight = np.exp(-(pulls**2) / 2 * (1 - 1.3**-2)) * signed_weights(rng, len(x)) * x**-3
    in_widths, in_errors = quantile_misses(GAUSSIAN, derived(x, y, weight))
    assert np.abs(in_errors).max() < MOST_ERRORS
    assert np.abs(in_widths).max() < 0.2


def test_a_lone_negative_weight_does_not_cut_off_a_tail():
    """As in a small sample at next-to-leading order, where three weights in ten are negative."""
    pulls = []
    for seed in range(20):
        x, y = SKEWED.jets(seed, 3000)
        weight = np.where(np.random.default_rng([seed, 1]).random(len(x)) < 0.3, -1.0, 1.0)
        pulls.append(quantile_misses(SKEWED, derived(x, y, weight))[1])
    assert rms(pulls) < 1.25
    assert np.abs(pulls).max() < 5


def test_the_errors_are_those_of_the_effective_jets():
    x, y = GAUSSIAN.jets(13, 100_000)
    weight = np.where(np.arange(len(x)) % 10 == 0, 1, 1e-6)
    errors = [
        derived(*arrays).quantile_error(0.01, POINTS)
        for arrays in ((x, y, weight), (x[::10], y[::10]))
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("with_feature", [False, True])
def test_a_threshold_does_not_shorten_the_low_tail(with_feature):
    """At 30 GeV, 3% of the jets lie below it."""
    x, y = GAUSSIAN.jets(4, 1_000_000)
    threshold = GAUSSIAN.reco(30.0, -1.9)
    x, y = x[y > threshold], y[y > threshold]
    feature = {"noise": np.random.default_rng(4).random(len(x))} if with_feature else {}
    options = {"estimator": "mode", "extrapolation": "linear", "reco_threshold": threshold}
    calibration = derived(x, y, feature=feature, **options)
    true = calibration.apply(GAUSSIAN.reco(31.0, ndtri(0.01)), noise=0.5) / 31
    miss = calibration.quantile(0.01, 31, noise=0.5) - true
    assert abs(miss) < MOST_ERRORS * calibration.quantile_error(0.01, 31, noise=0.5) < 0.04


def test_few_jets_stay_near_a_gaussian_and_say_how_little_they_know():
    ratios = []
    for seed in range(12):
        calibration = derived(*GAUSSIAN.jets(seed, 150), extrapolation="linear")
        far_low, low, high, far_high = calibration.quantile(ndtr([-3, -1, 1, 3]), 100)
        ratios.append((far_high - far_low) / (high - low))
        assert calibration.quantile_error(0.001, 100) > 0.2 * (high - low) / 2
    # The outermost of 150 jets would give 2.6 ± 0.3.
    assert np.abs(np.array(ratios) - 3).max() < 0.5


def test_the_change_of_response_within_a_cell_is_no_part_of_the_width():
    rng = np.random.default_rng(5)
    x = 20 * 5 ** rng.random(300_000)
    calibration = derived(x, rng.normal(x + 10, 0.01 * x), extrapolation="linear")
    low, high = calibration.quantile(ndtr([-1, 1]), 30)
    # The cells alone give 0.013. Their blur is flat, and is taken off as if it were Gaussian.
    assert (high - low) / 2 == pytest.approx(0.01, rel=0.05)


@pytest.mark.slow
def test_width_and_tails_follow_features_that_go_together():
    def reco(x, t, eta, tracks):
        width = GAUSSIAN.width(x) * (1 + 0.15 * np.abs(eta)) * (tracks / 10) ** -0.3
        skew = 0.1 * eta
        return calorimeter(x) * (1 - 0.02 * eta) + width * np.expm1(skew * t + 1e-12) / skew

    rng = np.random.default_rng(6)
    x = 20 * 50 ** rng.random(200_000)
    features = {"eta": rng.uniform(-3, 3, len(x))}
    features["tracks"] = rng.gamma(6, np.log(x) / 3 * (1.3 - 0.2 * np.abs(features["eta"])))
    y = reco(x, rng.standard_normal(len(x)), **features)
    calibration = derived(x, y, feature=features, extrapolation="linear")
    x = x[:2000, None]
    features = {name: values[:2000, None] for name, values in features.items()}
    true = calibration.apply(reco(x, ndtri(SHARES), **features), **features) / x
    found = calibration.quantile(np.tile(SHARES, (2000, 1)), np.tile(x, 7), **features)
    misses = (found - true) / (true[:, [4]] - true[:, [2]]) * 2
    assert np.sqrt((misses**2).mean(axis=0)).max() < 0.2
    assert np.isfinite(calibration.quantile(0.9, 50, eta=1, tracks=np.nan))
    with pytest.raises(jetcal.JetcalError, match="depends on tracks"):
        calibration.quantile(0.9, 50, eta=1)


def test_each_region_has_its_own():
    x, y = np.hstack([GAUSSIAN.jets(7, 50_000), SKEWED.jets(8, 50_000)])
    eta = np.repeat([0.5, 1.5], 50_000)
    calibration = derived(x, y, by={"eta": (eta, [0, 1, 2])})
    for detector, value in ((GAUSSIAN, 0.5), (SKEWED, 1.5)):
        true = calibration.apply(detector.reco(200.0, ndtri(0.01)), eta=value) / 200
        error = calibration.quantile_error(0.01, 200, eta=value)
        assert abs(calibration.quantile(0.01, 200, eta=value) - true) < MOST_ERRORS * error
    assert np.isnan(calibration.quantile(0.01, 200, eta=[3, np.nan])).all()


def test_it_says_when_it_does_not_describe_the_jets(skewed):
    """A tenth of the jets lose exactly half, which no smooth tail can follow."""
    rng = np.random.default_rng(9)
    x = 50 * 10 ** rng.random(200_000)
    y = x * rng.normal(1, 0.02, len(x)) * np.where(rng.random(len(x)) < 0.1, 0.5, 1)
    calibration, said = with_warnings(jetcal.derive, x, y)
    assert "median: the fitted distribution misses the jets' quantiles by" in said
    with pytest.warns(jetcal.JetcalWarning, match="its predictions are rough"):
        calibration.quantile(0.05, 100)
    chi2, ndf = chain_of(skewed).distribution.goodness
    assert abs(chi2 / ndf - 1) < 0.2


@pytest.mark.parametrize("estimator", ["median", "mean", "mode"])
@pytest.mark.parametrize("spike", [-999.0, 0.0, 1e6])
def test_a_spike_costs_no_calibration_and_does_not_pass_for_a_tail(estimator, spike):
    x, y = GAUSSIAN.jets(12, 100_000)
    y[::20] = spike
    try:
        calibration = derived(x, y, estimator=estimator, extrapolation="linear")
    except jetcal.JetcalError:
        assert estimator == "mean"  # The spike can leave it no rising curve.
        return
    share = 0.02 if spike <= 0 else 0.98
    found, said = with_warnings(calibration.quantile, share, 100)
    true = calibration.apply(spike) / 100
    assert "its predictions are rough" in said or found == pytest.approx(true, rel=0.02, abs=0.02)


def test_a_histogram_of_a_hundred_bins_with_real_tails():
    detector = DETECTORS["CMS tails"]
    x, y = detector.jets(10, 2_000_000)
    histogram = hist.Hist.new.Var(np.geomspace(10, 2000, 40)).Reg(100, 0, 2).Weight()
    calibration = jetcal.derive_files(histogram.fill(x, y / x)).calibrations["median"]
    misses = quantile_misses(detector, calibration, [30, 60, 250, 600, 1200])[0]
    assert np.abs(misses).max() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"offset": True, "feature": ["eta", "Jet_nTracks"]}])
def test_held_out_pythia_jets_have_the_fitted_quantiles(samples, options):
    # Twin: test_width_and_tails_follow_features_that_go_together
    file = samples / "pythia_qcd.root"
    study = jetcal.derive_files(file, weight=1, cut="event % 2 == 0", **options)
    calibration = study.calibrations["median"]
    pairs = jetcal.read_pairs(file, cut="event % 2 == 1", keep=["rho", "area", "Jet_nTracks"])
    for low, high in ((30, 50), (50, 100), (100, 300), (300, 1000), (1000, 3000)):
        own = pairs.where((pairs["truth"] > low) & (pairs["truth"] < high))
        x, variables = own["truth"], {name: own[name] for name in calibration.variables}
        response = calibration.apply(own["reco"], **variables) / x
        width = np.ptp([calibration.quantile(q, x, **variables) for q in ndtr([-1, 1])], 0) / 2
        for share in SHARES:
            distances = (response - calibration.quantile(share, x, **variables)) / width
            step = np.sqrt(share * (1 - share) / len(x))
            below, miss, above = np.quantile(distances, [share - step, share, share + step])
            doubt = np.median(calibration.quantile_error(share, x, **variables) / width)
            assert abs(miss) < max(0.2, MOST_ERRORS * np.hypot((above - below) / 2, doubt))


def test_the_table_of_quantiles_is_the_integral_that_defines_them():
    coefficients = np.random.default_rng(11).normal(0, 0.5, (8, 4))
    surface = QuantileSurface(ends=(2, 6), coefficients=coefficients.tolist())
    median, log_width, *shape = surface.parameters(np.array([3.3]))[0]

    def slope(t):
        return np.exp(log_width + shape_modes(np.array([t]), 6)[0] @ shape)

    for t in (-9.5, -3.07, 0.0, 0.4, 2.33):
        wanted = np.exp(log_width) * median + integrate.quad(slope, 0, t)[0]
        place, score = np.array([3.3]), np.array([t])
        assert surface.quantile(place, score) == pytest.approx(wanted, rel=3e-4)
        assert surface.slope(place, score) == pytest.approx(slope(t), rel=1e-3)


@given(st.floats(0.5, 1e5), st.lists(st.floats(0.001, 0.999), min_size=2, max_size=6))
def test_quantiles_rise_at_any_truth_value(skewed, truth, shares):
    assert (np.diff(skewed.quantile(sorted(shares), truth)) >= -1e-12).all()


def test_it_takes_jets_in_any_shape_and_refuses_a_share_that_it_cannot_know(skewed):
    assert skewed.quantile(0.5, 80) == pytest.approx(1)
    jagged = skewed.quantile(0.05, ak.Array([[30.0, 80.0], [], [500.0]]))
    assert ak.flatten(jagged).tolist() == skewed.quantile(0.05, [30, 80, 500]).tolist()
    assert np.isnan(skewed.quantile(0.3, [np.nan, 0, -5, np.inf])).all()
    assert skewed.quantile(0.3, np.zeros(0)).shape == (0,)
    assert np.isfinite(skewed.quantile(np.float32([0.001, 0.999]), 50)).all()
    for share in (0, 0.0005, 1, 50, np.nan):
        with pytest.raises(jetcal.JetcalError, match=r"q must lie from 0\.001 to 0\.999"):
            skewed.quantile(share, 50)


def test_it_is_stored_with_the_calibration(skewed, tmp_path):
    skewed.save(path := tmp_path / "calibration.json")
    for copy in (jetcal.load(path), pickle.loads(pickle.dumps(skewed))):
        assert copy.quantile(SHARES, 70).tolist() == skewed.quantile(SHARES, 70).tolist()
        assert copy.quantile_error(0.01, 70) == skewed.quantile_error(0.01, 70)
    stored = json.loads(path.read_text())
    del stored["checksum"]
    stored["distribution"]["regions"] *= 2
    (tmp_path / "edited.json").write_text(json.dumps(stored))
    with pytest.raises(jetcal.JetcalError, match="other regions than the curve"):
        jetcal.load(tmp_path / "edited.json")


def test_an_older_calibration_has_no_tails_but_still_predicts():
    path = ROOT / "tests/stored/calibration_v2_binned.json"
    calibration = jetcal.load(path)
    variables = dict.fromkeys(calibration.variables, 0.5)
    for use in (
        lambda: calibration.quantile(0.1, 50, **variables),
        lambda: jetcal.predict(model=path),
    ):
        with pytest.raises(jetcal.JetcalError, match=r"no distribution of reco.*derive it again"):
            use()
    row = jetcal.predict(calibration, points=[60])
    first = chain_of(calibration).last.regions[0].middle
    assert row["resolution_exact"][0] == pytest.approx(calibration.resolution(60, **first), rel=0.1)


@pytest.mark.parametrize("estimator", ["mean", "median"])
def test_the_calibration_of_a_toy_model_has_that_model_s_quantiles(estimator):
    model = jetcal.Model(response="paper", resolution=4, shape="lognormal", points=[30, 100])
    calibration = jetcal.derive_model(estimator, model=model)
    raw = model.f(50) * np.exp(4 * ndtri(SHARES) / model.f(50))
    assert calibration.quantile(SHARES, 50) == pytest.approx(calibration.apply(raw) / 50, abs=3e-4)
