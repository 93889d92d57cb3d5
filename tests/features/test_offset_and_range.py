"""The offset away from the sample's own pileup and truth, and jets beyond a feature's range."""

import re

import correctionlib
import numpy as np
import pytest
from support import quietly, with_warnings

import jetcal
from jetcal.calibration.calibration import chain_of
from jetcal.calibration.steps.step import apply_steps


def centre(x, eta, rho, area):
    """Larger jets have a higher response, which has nothing to do with pileup."""
    return x * (0.92 - 0.012 * eta**2 + 0.4 * (area - 0.5)) + 0.7 * rho * area


def sample(seed, pileup, size=60_000, lowest=20):
    rng = np.random.default_rng(seed)
    x = lowest * 50 ** rng.random(size)
    variables = {
        "eta": rng.uniform(-2.5, 2.5, size),
        "rho": rng.uniform(*pileup, size),
        "area": rng.normal(0.5, 0.03, size),
    }
    y = rng.normal(centre(x, **variables), np.sqrt(9 + x + (0.04 * x) ** 2))
    return {"truth": x, "reco": y, **variables}


def derive(jets, **options):
    study = jetcal.derive_files(jets, offset=True, feature="eta", **options)
    return study.calibrations["median"], "\n".join(study.warnings)


def taken_off(calibration, raw, rho):
    raw, rho = (np.array(each, float) for each in np.broadcast_arrays(raw, rho))
    variables = {"eta": 0 * raw, "rho": rho, "area": 0 * raw + 0.5}
    return raw - apply_steps(chain_of(calibration).steps[:1], raw, variables)


def pull(calibration, x, **variables):
    raw = centre(x, **variables)
    miss = quietly(calibration.apply, raw, **variables) - x
    return miss / calibration.error(raw, **variables)


@pytest.fixture(scope="module")
def usual():
    calibration, said = derive(sample(1, (5, 25)))
    assert "quiet events" not in said
    return calibration


def test_with_no_quiet_events_the_offset_goes_to_zero_in_a_line_with_an_error_and_a_warning():
    calibration, said = derive(sample(2, (35, 60)))
    assert re.search(r"no quiet events: the offset is fitted at rho 35.* to 59\.", said)
    assert taken_off(calibration, [60, 300, 900], 45) == pytest.approx(0.35 * 45, rel=0.15)
    below = taken_off(calibration, 100, [0, 10, 20, 30])
    assert below == pytest.approx(below[1] * np.arange(4), rel=0.01, abs=1e-9)
    rho = np.array([0, 20, 45.0])
    assert np.abs(pull(calibration, 50, eta=0, rho=rho, area=0.5)).max() < 4
    errors = calibration.error(centre(50, 0, rho, 0.5), eta=0, rho=rho, area=0.5)
    assert errors[0] > errors[1] > 5 * errors[2]


def test_one_value_of_rho_is_refused_however_the_area_varies():
    with pytest.raises(jetcal.JetcalError, match="rho is the same for all jets"):
        derive(sample(3, (25, 25), 5000))


@pytest.mark.slow
@pytest.mark.parametrize("extrapolation", ["constant", "linear"])
def test_below_the_fitted_range_it_stays_an_offset(extrapolation):
    calibration, _ = derive(sample(4, (10, 60), lowest=45), extrapolation=extrapolation)
    raw = centre(np.array([8, 15, 25]), eta=0, rho=50, area=0.5)
    assert taken_off(calibration, raw, 50) == pytest.approx(0.35 * 50, rel=0.06)
    soft = calibration.apply(np.geomspace(0.01, 40, 200), eta=0, rho=50, area=0.5)
    assert (np.diff(soft) > 0).all()
    assert extrapolation == "linear" or soft[0] > 0


@pytest.mark.slow
def test_on_pythia_with_many_collisions_it_takes_off_what_pileup_added(samples):
    # Twin: test_with_no_quiet_events_the_offset_goes_to_zero_in_a_line_with_an_error_and_a_warning
    file, cut = samples / "pythia_qcd.root", "pileup > 35"
    calibration, _ = derive(file, cut=cut, weight=1)
    clean = {
        "truth": "NoPileupJet_pt",
        "truth_eta": "NoPileupJet_eta",
        "truth_phi": "NoPileupJet_phi",
    }
    pairs = jetcal.read_pairs(file, keep=["rho", "area"], cut=cut, **clean)
    removed = pairs["reco"] - apply_steps(
        chain_of(calibration).steps[:1], pairs["reco"], dict(pairs)
    )
    for low, high in ((20, 50), (200, 400), (400, 1000), (1000, 4000)):
        own = (pairs["truth"] > low) & (pairs["truth"] < high)
        added = (pairs["reco"] - pairs["truth"])[own]
        assert np.median(removed[own]) == pytest.approx(np.median(added), rel=0.3)


def test_a_feature_that_follows_pileup_gets_a_step_in_rho_after_it():
    rng, jets = np.random.default_rng(5), sample(5, (5, 45))
    own = rng.normal(0, 1, len(jets["rho"]))
    jets["tracks"] = own + (jets["rho"] - 25) / 10
    jets["reco"] *= 1 + 0.04 * own
    study = jetcal.derive_files(jets, offset=True, feature=["eta", "tracks"])
    calibration = study.calibrations["median"]
    assert "rho" in calibration.steps
    for rho in (8, 42):
        variables = {"eta": 0, "rho": rho, "area": 0.5}
        found = calibration.apply(centre(200, **variables), tracks=(rho - 25) / 10, **variables)
        assert found == pytest.approx(200, rel=0.01)


@pytest.mark.parametrize("beyond", [{"eta": 4}, {"eta": -3.2}, {"rho": 60}, {"rho": 200}], ids=str)
def test_beyond_a_features_range_apply_warns_and_the_band_covers_the_miss(usual, beyond):
    variables = {"eta": 0, "rho": 15, "area": 0.5} | beyond
    with pytest.warns(
        jetcal.JetcalWarning, match=f"1 of 1 jets .* have {next(iter(beyond))} outside"
    ):
        usual.apply(100.0, **variables)
    assert abs(pull(usual, 100, **variables)) < 4


def test_a_few_jets_just_beyond_are_no_cause_for_a_warning_but_many_are(usual):
    eta = np.append(np.zeros(1000), np.full(20, 2.6))
    assert np.isfinite(usual.apply(100.0, eta=eta[:1005], rho=15, area=0.5)).all()
    said = with_warnings(usual.apply, 100.0, eta=eta, rho=15, area=0.5)[1]
    assert "20 of 1,020 jets (1.96%) have eta outside the fitted range of -2.5 to 2.5" in said


def test_the_commands_count_them_and_the_exported_sources_grow(cli, usual):
    jets = sample(6, (5, 25), 4000)
    jets["eta"][:1000] = 4
    np.savez("jets.npz", **jets)
    usual.save("c.json")
    applied = cli("apply", "c.json", "jets.npz", "-o", "friends")
    assert "1,000 of 4,000 jets (25%) have eta outside" in " ".join(applied.err.split())
    assert re.search(
        r"Beyond the range of a feature: .*1,00\d in eta", " ".join(applied.out.split())
    )
    warnings = jetcal.closure_files("c.json", "jets.npz").warnings
    assert any(re.match(r"1,00\d of 4,000 jets .* have eta outside", text) for text in warnings)
    quietly(jetcal.export, usual, "jec.json")
    total = correctionlib.CorrectionSet.from_file("jec.json")["Jetcal_V1_MC_Total_AK4PF"]
    sizes = total.evaluate(np.array([2, 3, 4, -4.0]), 100.0)
    assert sizes[0] < 0.005 < sizes[1] < sizes[2]
    assert sizes[2:].min() > 0.14 / 4
