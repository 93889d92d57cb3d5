"""The fitted resolution, and flavours as categories."""

import correctionlib
import numpy as np
import pytest
from support import quietly, read_csv, with_warnings

import jetcal
from jetcal.calibration.calibration import chain_of

SCALES = {1: 0.90, -3: 0.90, 4: 0.88, -5: 0.85, 21: 0.80, 0: 0.7}


def smeared(seed, size, resolution):
    rng = np.random.default_rng(seed)
    x = np.exp(rng.uniform(np.log(20), np.log(2000), size))
    return x, 0.8 * x * rng.normal(1, resolution(x))


def calorimeter(x, power=-1.0):
    return np.sqrt((3 / x) ** 2 + 0.6**2 * x**power + 0.03**2)


@pytest.mark.parametrize("estimator", ["mean", "median", "mode"])
@pytest.mark.parametrize("power", [-1.0, -0.6])
def test_the_fit_finds_a_known_resolution_within_its_error(estimator, power, tmp_path):
    x, y = smeared(1, 1_000_000, lambda x: calorimeter(x, power))
    quietly(jetcal.derive, x, y, estimator=estimator).save(tmp_path / "c.json")
    calibration, x = jetcal.load(tmp_path / "c.json"), np.geomspace(25, 1800, 30)
    found, wanted = calibration.resolution(x), calorimeter(x, power)
    assert found == pytest.approx(wanted, rel=0.02)
    assert (np.abs(found - wanted) < 4 * calibration.resolution_error(x)).all()
    assert (calibration.resolution(np.geomspace(1e-3, 1e9)) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("features", [[], ["eta"]], ids=["a curve", "a chain"])
def test_the_error_of_the_resolution_is_neither_too_small_nor_too_large(features):
    pulls = []
    for seed in range(40):
        x, y = smeared(seed, 10_000, calorimeter)
        eta = {name: np.arange(len(x)) % 4 for name in features}
        calibration = quietly(jetcal.derive, x, y, feature=eta, reco_threshold="none")
        at = np.array([30.0, 1000])
        error = calibration.resolution_error(at, eta=1)
        pulls.append((calibration.resolution(at, eta=1) - calorimeter(at)) / error)
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=4 / np.sqrt(2 * 80))


@pytest.mark.parametrize("features", [[], ["eta"]], ids=["a curve", "a chain"])
def test_the_resolution_leaves_out_what_a_frozen_factor_does(features):
    """Frozen below 20 GeV, the factor would squeeze the lower half of the softest jets."""
    x, y = smeared(3, 200_000, lambda x: np.hypot(6 / x, 0.04))
    eta = {name: np.arange(len(x)) % 4 for name in features}
    calibration = quietly(jetcal.derive, x, y + 40, feature=eta)
    assert calibration.resolution(21, eta=1) == pytest.approx(np.hypot(6 / 21, 0.04), rel=0.05)
    chi2, ndf = chain_of(calibration).resolution.goodness
    assert chi2 < 3 * ndf


def test_a_width_that_the_formula_cannot_follow_is_said():
    x, y = smeared(2, 300_000, lambda x: 0.1 + 0.04 * np.sin(3 * np.log(x)))
    with pytest.warns(jetcal.JetcalWarning, match="describe the resolution only to"):
        quietly(jetcal.derive, x, y).resolution(100)


@pytest.fixture(scope="module")
def flavoured():
    rng = np.random.default_rng(3)
    x, flavour = np.exp(rng.uniform(3, 6, 120_000)), rng.choice(list(SCALES), 120_000)
    return x, x * np.vectorize(SCALES.get)(flavour) * rng.normal(1, 0.1, len(x)), flavour


@pytest.mark.slow
def test_each_flavour_gets_its_own_curve_also_in_the_export(flavoured, tmp_path):
    x, y, flavour = flavoured
    calibration = quietly(jetcal.derive, x, y, by={"flavour": flavour})
    calibration.save(tmp_path / "c.json")
    calibration, codes = jetcal.load(tmp_path / "c.json"), np.array([2, -4, 5, 21])
    found = calibration.response(np.full(4, 100), flavour=codes)
    errors = calibration.response_error(np.full(4, 100), flavour=codes)
    assert (np.abs(found - [0.90, 0.88, 0.85, 0.80]) < 4 * errors).all()
    (path,) = quietly(jetcal.export, calibration, tmp_path / "jec.json", name="mine")
    factor = correctionlib.CorrectionSet.from_file(str(path))["mine"].evaluate(
        0.0, y, 1.0 * flavour
    )
    assert factor * y == pytest.approx(quietly(calibration.apply, y, flavour=flavour), rel=1e-6)
    assert (factor[flavour == 0] == 1).all()


def test_a_flavour_never_borrows_from_another(flavoured):
    x, y, flavour = (values[flavoured[2] != -5] for values in flavoured)
    calibration, said = with_warnings(jetcal.derive, x, y, by={"flavour": flavour})
    assert quietly(calibration.apply, 100.0, flavour=5) == pytest.approx(100)
    assert "flavour b" in said


@pytest.mark.slow
def test_closure_by_flavour_shows_what_an_inclusive_calibration_leaves(cli, flavoured):
    x, y, flavour = flavoured
    np.savez("jets.npz", x=x, y=y, flavour=flavour)
    inputs = ["jets.npz", "--truth", "x", "--reco", "y", "--extrapolation", "linear"]
    cli("derive", *inputs, "--no-report", "-o", "all")
    words = ["all/calibration_median.json", *inputs[:5], "--by", "flavour", "--bins", "50,200"]
    cli("closure", *words, "-o", "each")
    table = read_csv("each/closure.csv")
    assert list(table["flavour"]) == ["uds", "c", "b", "g"]
    inclusive = np.median(y / x)
    wanted = np.array([0.90, 0.88, 0.85, 0.80]) / inclusive
    assert (np.abs(table["closure"] - wanted) < 5 * table["closure_error"]).all()


def test_the_first_order_resolution_of_a_chain_is_that_after_its_steps():
    """The feature explains most of the raw width, which the formula must not keep."""
    rng = np.random.default_rng(0)
    truth = rng.uniform(50, 500, 20_000)
    depth = rng.uniform(-1, 1, len(truth))
    reco = truth * (1 + 0.3 * depth) * rng.normal(0.8, 0.04, len(truth))
    jets = {"truth": truth, "reco": reco, "depth": depth}
    table = jetcal.derive_files(jets, feature="depth", bins=[100, 200, 400]).closure
    assert (table["resolution_uncalibrated"] > 0.15).all()
    assert table["resolution_first_order"] == pytest.approx(
        table["resolution"], abs=4 * table["resolution_error"].max()
    )
