"""Cracks and dead patches: in the fit, its band, the resolution, the verdict and NonClosure."""

import re

import correctionlib
import numpy as np
import pytest
from scipy.stats import binom
from support import quietly, with_warnings

import jetcal
from jetcal.calibration.calibration import chain_of
from jetcal.features import backfitting
from validation.chains.runs import Run, judge
from validation.chains.scenarios import SCENARIOS


def bump(values, middle, width):
    return np.exp(-(((values - middle) / width) ** 2) / 2)


def inside(values, low, high):
    return (values > low) & (values < high)


def width(x):
    return np.sqrt(9 / x**2 + 0.8 / x + 0.04**2)


def sample(seed, size, response=lambda eta, phi: 0.9, widening=lambda eta: 1):
    rng = np.random.default_rng(seed)
    x = 20 * 50 ** rng.random(size)
    eta, phi = rng.uniform(-4.7, 4.7, size), rng.uniform(-np.pi, np.pi, size)
    y = x * response(eta, phi) * rng.normal(1, width(x) * widening(eta))
    return {"truth": x, "reco": y, "eta": eta, "phi": phi}


def crack(eta, phi=None):
    return 0.9 - 0.1 * bump(eta, 1.45, 0.04)


def patch(eta, phi):
    blurred = (np.tanh((eta + 3) / 0.15) - np.tanh((eta + 1.4) / 0.15)) / 2
    return 0.9 * (1 - 0.25 * blurred * (1 + np.tanh((np.abs(phi) - 2.75) / 0.15)) / 2)


@pytest.mark.parametrize("name", ["eta", "depth"], ids=["fine knots", "knots that are added"])
def test_a_crack_is_followed_without_ringing_and_the_table_resolves_it(name):
    jets = sample(1, 100_000, crack)
    jets[name] = jets.pop("eta")
    study = jetcal.derive_files(jets, feature=name)
    calibration, along = study.calibrations["median"], np.linspace(0.5, 2.5, 401)
    miss = calibration.response(100, **{name: along}) - crack(along)
    assert np.abs(miss / calibration.response_error(100, **{name: along})).max() < 4
    assert np.abs(miss).max() < 0.015
    assert np.abs(miss[np.abs(along - 1.45) > 0.2]).max() < 0.005
    rows = study.feature_closure.where(variable=name, stage=0, x_low=100)
    assert rows["closure"].min() < 0.9 - 0.1 / 2


def test_what_the_knots_cannot_follow_is_in_the_band_and_in_a_warning(monkeypatch):
    monkeypatch.setattr(backfitting, "_MOST_INTERVALS", 12)
    jets = sample(2, 100_000, crack)
    calibration, said = with_warnings(
        jetcal.derive, jets["truth"], jets["reco"], feature={"eta": jets["eta"]}
    )
    low, high = map(
        float, re.search(r"cannot follow the response at eta (\S+) to (\S+),", said).groups()
    )
    assert 1.3 < low < 1.45 < high < 1.6
    miss = calibration.response(100, eta=1.45) - crack(1.45)
    assert 0.05 < miss < 4 * calibration.response_error(100, eta=1.45)
    assert calibration.response_error(100, eta=-3) < 0.003


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["median", "mode"])
def test_a_dead_patch_across_the_seam_is_followed_and_exported(estimator, tmp_path):
    jets = sample(3, 100_000, patch)
    features = {"eta": jets["eta"], "phi": jets["phi"]}
    calibration = quietly(
        jetcal.derive, jets["truth"], jets["reco"], feature=features, estimator=estimator
    )
    places = {"eta": np.array([-2.2, -1.7, -2.2, -1, 2.2]), "phi": np.array([3.1, -3, 2.3, 3, 3])}
    miss = calibration.response(100, **places) - patch(**places)
    assert (np.abs(miss) < 4 * calibration.response_error(100, **places)).all()
    assert np.abs(miss).max() < 0.025
    said = with_warnings(jetcal.export, calibration, tmp_path / "jec.json")[1]
    assert "differs" not in said
    (whole,) = correctionlib.CorrectionSet.from_file(str(tmp_path / "jec.json")).compound.values()
    factor = whole.evaluate(0.5, places["eta"], 80.0, 10.0, places["phi"])
    assert 80 * factor == pytest.approx(calibration.apply(80, **places), rel=1e-4)


def test_a_warning_names_where_the_jets_are_too_few_to_show_a_crack():
    jets = sample(4, 60_000)
    kept = (jets["eta"] < 3) | ((jets["truth"] < 40) & (np.arange(60_000) % 8 == 0))
    x, y, eta = (jets[name][kept] for name in ("truth", "reco", "eta"))
    said = with_warnings(jetcal.derive, x, y, feature={"eta": eta})[1]
    start = re.search(r"too few jets to show a narrow crack of 10% at eta (\S+) to 4\.", said)[1]
    assert 2.5 < float(start) < 3.5


def test_the_resolution_follows_a_gap_and_is_flat_beside_it():
    def widening(eta):
        return 1 + 0.5 * bump(np.abs(eta), 3, 0.18)

    jets = sample(5, 100_000, widening=widening)
    calibration = jetcal.derive(jets["truth"], jets["reco"], feature={"eta": jets["eta"]})
    eta = np.array([0.5, 2.3, 3, -3, 3.8])
    found, wanted = calibration.resolution(50, eta=eta), width(50) * widening(eta)
    assert (np.abs(found - wanted) < 4 * calibration.resolution_error(50, eta=eta)).all()
    assert found == pytest.approx(wanted, rel=0.07)


@pytest.fixture(scope="module")
def flat():
    """For each estimator, a calibration that is right to about a per mille."""
    jets, estimators = sample(6, 200_000), ["median", "mean", "mode"]
    return jetcal.derive_files(jets, feature=["eta", "phi"], estimator=estimators).calibrations


def verdict_on(calibration, jets, tolerance=0.01):
    return jetcal.closure_files(calibration, jets, tolerance=tolerance).verdict


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["median", "mean", "mode"])
@pytest.mark.parametrize(
    ("where", "size", "place"),
    [
        (lambda eta, phi: eta > 4.6, 0.1, r"eta (4\.[56]\d* to|above 4\.[56])"),
        (lambda eta, phi: inside(eta, 2.9, 2.94), -0.08, r"eta 2\.[89]\d* to 2\.9"),
        (lambda eta, phi: inside(eta, 0, 0.4) & inside(phi, 1, 1.4), -0.3, r"phi (1|0\.9)"),
    ],
    ids=["the far end", "a crack", "a patch"],
)
def test_the_verdict_finds_a_narrow_miss_with_its_place_and_size(
    flat, estimator, where, size, place
):
    jets = sample(7, 100_000, lambda eta, phi: 0.9 * (1 + size * where(eta, phi)))
    verdict = verdict_on(flat[estimator], jets)
    assert (verdict.passed, verdict.conclusive) == (False, True)
    assert re.search(place, verdict.message)
    closure = float(re.search(r"against a feature: (\S+) ±", verdict.message)[1])
    # The window need not fit the miss exactly, which dilutes it.
    assert closure == pytest.approx(1 + size, abs=abs(size) / 3)


@pytest.mark.slow
def test_a_pass_is_conclusive_only_if_every_part_of_a_feature_had_the_jets(flat):
    jets = sample(8, 200_000)
    assert verdict_on(flat["median"], jets).conclusive
    kept = (jets["eta"] < 3) | (np.arange(200_000) % 50 == 0)
    verdict = verdict_on(flat["median"], {name: values[kept] for name, values in jets.items()})
    assert (verdict.passed, verdict.conclusive) == (True, False)
    assert re.search(r"Too few jets to rule out a narrow miss: .* at eta (2\.9|3)", verdict.message)


@pytest.mark.slow
def test_closure_from_shards_gives_the_same_verdict(cli, flat):
    jets = sample(9, 50_000, lambda eta, phi: 0.9 - 0.1 * inside(eta, 2.85, 3))
    np.savez("jets.npz", **jets)
    flat["median"].save("c.json")
    for shard in range(2):
        cli(
            "fill",
            "jets.npz",
            "--calibration",
            "c.json",
            "--shard",
            f"{shard}/2",
            "-o",
            f"s/{shard}.root",
        )
    direct, merged = (verdict_on("c.json", name, 0.02) for name in ("jets.npz", "s"))
    assert merged == direct
    assert "at eta 2.8" in merged.message


def source_of(calibration, x, eta):
    return np.array([chain_of(calibration).non_closure(own, x) for own in eta])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"feature": "eta"}, {"by": "eta=cms"}, {}], ids=str)
def test_non_closure_is_near_zero_for_a_right_calibration(options):
    study = jetcal.derive_files(sample(10, 30_000), holdout=0.3, extrapolation="linear", **options)
    sizes = source_of(
        study.calibrations["median"], np.geomspace(20, 1000), np.linspace(-4.7, 4.7, 200)
    )
    assert np.mean(sizes > 0.005) < 0.01


@pytest.mark.parametrize("estimator", ["median", "mode"])
def test_non_closure_covers_a_narrow_miss_and_does_not_spread_it(estimator, monkeypatch):
    monkeypatch.setattr(backfitting, "_MOST_INTERVALS", 4)
    jets = sample(11, 200_000, lambda eta, phi: 0.9 * (1 - 0.12 * inside(eta, 2.85, 3)))
    study = jetcal.derive_files(jets, feature="eta", holdout=0.5, estimator=estimator)
    calibration, x = study.calibrations[estimator], np.array([50.0, 300])
    miss = calibration.apply(x * 0.9 * 0.88, eta=2.92) / x - 1
    at_miss, elsewhere = source_of(calibration, x, [2.92, -2.92])
    assert at_miss == pytest.approx(np.abs(miss), rel=0.25)
    assert (elsewhere < 0.005).all()


@pytest.mark.slow
def test_a_calibration_at_the_tolerance_everywhere_rarely_fails_in_a_window(flat):
    calibration, trials, failures = flat["median"], 30, 0
    for seed in range(trials):
        jets = sample(100 + seed, 20_000)
        calibrated = jets["truth"] * 0.01 + jets["reco"] / 0.9
        jets["reco"] = calibrated * calibration.response(
            calibrated, eta=jets["eta"], phi=jets["phi"]
        )
        failures += not verdict_on(calibration, jets).passed
    assert binom.sf(failures - 1, trials, 0.025) > 0.001


@pytest.mark.slow
def test_the_official_cms_response_is_followed(samples):
    # Twin: test_a_crack_is_followed_without_ringing_and_the_table_resolves_it
    number = [each.name for each in SCENARIOS].index("official")
    outcome = judge(Run(number, jets=100_000, seed=0), with_verdicts=False)
    assert outcome.wrong < 0.002
    assert outcome.rms_miss < 0.012
