import json
import pickle

import awkward as ak
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri
from support import quietly, unbinned_core

import jetcal
from jetcal.calibration.calibration import chain_of
from jetcal.calibration.steps.mass import LOG_TRUTH
from jetcal.calibration.steps.step import apply_steps, undo_steps
from jetcal.response.pairs import MASS_RATIO, TRUE_MASS_RATIO
from validation.mass import Jets, band_pulls, centres, pythia_study


def assert_closes(calibration, fresh, centre=np.median, limit=0.007):
    """Within the limit, or three errors of the band and the fresh jets together."""
    given = {"mass": fresh.raw_mass, **fresh.variables}
    bands = (
        calibration.error(fresh.raw_pt, **given) / fresh.pt,
        calibration.mass_error(fresh.raw_pt, **given) / fresh.mass,
    )
    cells = fresh.cells()
    errors = []
    for closure, band in zip(fresh.closures(calibration), bands, strict=True):
        for cell in cells:
            noise = 1.25 * closure[cell].std() / np.sqrt(cell.sum())
            error = np.hypot(noise, np.median(band[cell]))
            errors.append(error)
            assert abs(centre(closure[cell]) - 1) < max(limit, 3 * error)
    assert len(errors) >= 30
    assert np.median(errors) < limit


@pytest.fixture(scope="module")
def fresh():
    return Jets.drawn(2, 300_000)


@pytest.mark.slow
def test_both_quantities_close_in_every_cell(joint, fresh):
    assert joint.steps == ["mass", "curve"]
    assert joint.variables == ["mass"]
    assert_closes(joint, fresh)


@pytest.mark.slow
def test_a_falling_spectrum_of_both_gives_the_same(fresh):
    assert_closes(Jets.drawn(4, 400_000, falling=True).derive(), fresh)


@pytest.mark.slow
def test_weights_count_but_not_those_of_the_true_values(fresh):
    """Some jets have too high a mass, and cancel with as many of negative weight."""
    good, bad = Jets.drawn(5, 120_000), Jets.drawn(6, 30_000)
    other = Jets.drawn(7, 30_000)
    bad.raw_mass *= 1.1
    other.raw_mass *= 1.1
    names = ("pt", "mass", "raw_pt", "raw_mass", "true_eta")
    jets = Jets(*(np.concatenate([vars(j)[n] for j in (good, bad, other)]) for n in names), {})
    signs = np.repeat([1, 1, -1], [120_000, 30_000, 30_000])
    assert_closes(jets.derive(signs * jets.pt**-5 * (jets.mass / jets.pt) ** -0.5), fresh)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["mean", "mode", "peak"])
def test_every_estimator_finds_its_own_centre(estimator):
    """The raw values are log-normal, so each centre is a known multiple of the median."""
    calibration = Jets.drawn(8, 150_000).derive(estimator=estimator)
    scores = ndtri((np.arange(100_000) + 0.5) / 100_000)
    centre_of = {
        "mean": lambda width: np.exp(width**2 / 2),
        "mode": lambda width: unbinned_core(np.exp(width * scores))[0],
        "peak": lambda width: np.exp(-(width**2)),
    }[estimator]
    pt = np.repeat([300.0, 700, 1500], 2)
    mass = pt * np.tile([0.1, 0.3], 3)
    raw_pt, raw_mass = centres(pt, mass) * np.array([[centre_of(0.08)], [centre_of(0.12)]])
    for method, error, true in (
        (calibration.apply, calibration.error, pt),
        (calibration.apply_mass, calibration.mass_error, mass),
    ):
        miss = np.abs(method(raw_pt, mass=raw_mass) - true)
        assert (miss < 4 * error(raw_pt, mass=raw_mass)).all()
        assert (miss < 0.02 * true).all()


@pytest.mark.slow
def test_the_band_has_the_size_of_the_misses():
    probes = Jets.drawn(0, 3000)
    pulls = [band_pulls(Jets.drawn(seed, 100_000).derive(), probes) for seed in range(20, 32)]
    for width in np.sqrt(np.mean(np.square(pulls), axis=(0, 2))):
        assert 0.8 < width < 1.2


@pytest.mark.slow
def test_it_works_with_eta_and_the_offset(detector_study):
    calibration = detector_study.calibrations["median"]
    fresh = Jets.drawn(2, 150_000, detector=True)
    assert detector_study.verdict.passed
    assert_closes(calibration, fresh)
    in_gap = np.abs(np.abs(fresh.variables["eta"]) - 1.4) < 0.1
    is_busy = fresh.variables["rho"] > 30
    closure = fresh.closures(calibration)[1]
    for part in (in_gap, is_busy):  # Scaled with the pT alone, the mass would be 5% off there.
        assert np.median(closure[part & (fresh.mass > 0.08 * fresh.pt)]) == pytest.approx(
            1, abs=0.01
        )
    assert set(detector_study.mass_closure["variable"]) == {"truth mass", "eta", "rho"}
    noise = detector_study.mass_closure.where(status="noise", variable="truth mass")
    assert len(noise)
    assert (noise["high"] <= 30).all()
    assert "The mass is mostly noise" in detector_study.verdict.message


@pytest.mark.slow
def test_a_gap_that_heavy_jets_feel_less_is_followed():
    def drawn(seed):
        jets = Jets.drawn(seed, 100_000)
        eta = np.random.default_rng(seed + 100).uniform(-2, 2, len(jets.pt))
        loss = 1 - 0.1 * (eta > 1) * (1 - jets.mass / jets.pt / 0.6)
        return jets, eta, jets.raw_pt * loss, jets.raw_mass * loss

    jets, eta, raw_pt, raw_mass = drawn(1)
    calibration = quietly(
        jetcal.derive, jets.pt, raw_pt, mass=(jets.mass, raw_mass), feature={"eta": eta}
    )
    jets, eta, raw_pt, raw_mass = drawn(2)
    closure = quietly(calibration.apply, raw_pt, mass=raw_mass, eta=eta) / jets.pt
    heavy = (eta > 1.1) & (jets.mass > 0.4 * jets.pt)  # They would be 6% off.
    assert np.median(closure[heavy]) == pytest.approx(1, abs=0.015)


def test_each_bin_has_its_own_and_jets_outside_stay_raw():
    jets = Jets.drawn(1, 60_000)
    eta = np.random.default_rng(9).uniform(-2, 2, len(jets.pt))
    jets.raw_mass *= np.where(eta > 0, 0.7, 1)
    calibration = jets.derive(by={"eta": (eta, [-2, 0, 2])})
    raw_pt, raw_mass = centres(600, 150)
    found = calibration.apply_mass(raw_pt, mass=raw_mass * np.array([1, 0.7, 1]), eta=[-1, 1, 3])
    assert found[:2] == pytest.approx(150, rel=0.02)
    assert found[2] == pytest.approx(raw_mass)
    assert calibration.apply(raw_pt, mass=raw_mass, eta=3) == pytest.approx(raw_pt)


def test_a_mass_of_zero_or_below_stays_and_a_missing_one_is_average(joint):
    masses = np.array([0, -1, np.nan, 1e-3, 2e-3])
    found = joint.apply_mass(500.0, mass=masses)
    np.testing.assert_array_equal(found[:3], masses[:3])
    assert found[4] == pytest.approx(2 * found[3])
    pt = joint.apply(500.0, mass=masses)
    assert pt[[0, 1, 4]] == pytest.approx(pt[3], rel=1e-4)
    assert pt[0] < pt[2] < joint.apply(500.0, mass=250)
    assert joint.apply_mass(0.0, mass=5) == 5
    assert np.isnan(joint.apply_mass(np.nan, mass=5))


@pytest.mark.slow
def test_jets_with_no_mass_do_not_disturb_the_fit(fresh):
    jets = Jets.drawn(10, 150_000)
    jets.mass[::10] = 0
    noise = np.random.default_rng(0).lognormal(0, 0.08, 15_000)
    jets.raw_pt[::10] = centres(jets.pt[::10], 0)[0] * noise
    jets.raw_mass[1::10] = -1
    jets.raw_mass[2::50] = np.nan
    assert_closes(jets.derive(), fresh)


@pytest.mark.parametrize("mass_of", [lambda pt: 0.1 * pt, lambda pt: 80 + 0 * pt])
def test_a_mass_that_the_pt_fixes_is_calibrated_along_that_line(mass_of):
    rng = np.random.default_rng(1)
    pt = rng.uniform(200, 2000, 20_000)
    raw_pt, raw_mass = rng.normal(0.9, 0.05, (2, 20_000)) * [pt, 0.8 * mass_of(pt)]
    calibration = quietly(jetcal.derive, pt, raw_pt, mass=(mass_of(pt), raw_mass))
    found = calibration.apply_mass(raw_pt, mass=raw_mass) / mass_of(pt)
    assert np.median(found) == pytest.approx(1, abs=0.003)
    assert found.std() == pytest.approx(0.05 / 0.9, rel=0.2)


@given(st.floats(20, 10_000), st.floats(1e-4, 2), st.floats(1.001, 2))
def test_both_results_rise_with_their_raw_values(joint, pt, ratio, growth):
    mass = pt * ratio
    assert joint.apply_mass(pt, mass=mass * growth) > joint.apply_mass(pt, mass=mass) > 0
    assert joint.apply(pt * growth, mass=mass) > joint.apply(pt, mass=mass) > 0


def test_beside_truth_the_mass_is_the_true_one(joint):
    pt = np.array([300.0, 1000, 1000])
    mass = np.array([100.0, 50, 500])
    miss = joint.response(pt, mass=mass) - centres(pt, mass)[0] / pt
    assert (np.abs(miss) < 4 * joint.response_error(pt, mass=mass)).all()
    assert joint.quantile(0.5, pt, mass=mass) == pytest.approx(1, abs=0.05)
    assert joint.resolution(pt) == pytest.approx(0.078, abs=0.006)


def test_the_two_equations_are_solved(joint):
    """Forwards there is nothing to solve, so that is the reference."""
    step = joint._chain.mass_step
    pt, ratio = (grid.ravel() for grid in np.meshgrid([200.0, 900, 2500], [0.03, 0.2, 0.55]))
    true = {TRUE_MASS_RATIO: ratio, LOG_TRUTH: np.log(pt)}
    raw_pt = undo_steps([step.value_surface, step.value_curve], pt, true)
    raw_mass = pt * undo_steps([step.ratio_surface, step.ratio_curve], ratio, true)
    np.testing.assert_allclose(joint.apply_mass(raw_pt, mass=raw_mass), pt * ratio, rtol=1e-6)
    output = apply_steps([step], raw_pt, {MASS_RATIO: raw_mass / raw_pt})
    np.testing.assert_allclose(step.truth_for(output, {}), pt, rtol=1e-6)


def test_arrays_keep_their_form(joint):
    pt = ak.values_astype(ak.Array([[400, 800], [], [500]]), np.float32)
    found = joint.apply_mass(pt, mass=0.25 * pt)
    assert found.type == pt.type
    assert found[2, 0] == pytest.approx(joint.apply_mass(500, mass=125), rel=1e-6)


def test_it_is_stored_whole(detector_study, tmp_path):
    calibration = detector_study.calibrations["median"]
    calibration.save(tmp_path / "c.json")
    jets = Jets.drawn(2, 100, detector=True)
    given = {"mass": jets.raw_mass, **jets.variables}
    for again in (jetcal.load(tmp_path / "c.json"), pickle.loads(pickle.dumps(calibration))):
        for method in ("apply", "apply_mass", "apply_eta", "mass_error"):
            found, wanted = (getattr(c, method)(jets.raw_pt, **given) for c in (again, calibration))
            np.testing.assert_array_equal(found, wanted)
    stored = json.loads((tmp_path / "c.json").read_text())
    step = stored["earlier_steps"][-1]
    step["ratio_surface"] = step["value_surface"]
    (tmp_path / "bad.json").write_text(json.dumps(stored))
    with pytest.raises(jetcal.JetcalError, match=r"damaged.*two true values"):
        jetcal.load(tmp_path / "bad.json")


def test_the_verdict_names_a_cell_in_which_only_the_mass_misses(joint, as_table):
    jets = Jets.drawn(2, 100_000)
    assert quietly(jetcal.closure_files, joint, as_table(jets), tolerance=0.02).verdict.passed
    jets.raw_mass[(jets.pt > 1000) & (jets.pt < 2000) & (jets.mass > 100) & (jets.mass < 200)] *= (
        1.05
    )
    verdict = quietly(jetcal.closure_files, joint, as_table(jets), tolerance=0.02).verdict
    assert verdict.passed is False
    assert "of the mass at truth 1000 to 2000 GeV, truth mass 100 to 200 GeV" in verdict.message


def test_the_table_of_cells_agrees_with_single_jets(joint):
    jets = Jets.drawn(2, 100_000)
    table = quietly(jetcal.closure, joint, jets.pt, jets.raw_pt, mass=(jets.mass, jets.raw_mass))
    cell = (jets.pt >= 500) & (jets.pt < 1000) & (jets.mass >= 50) & (jets.mass < 100)
    raw = (jets.raw_pt / jets.pt, jets.raw_mass / jets.mass)
    for quantity, before, after in zip(("pt", "mass"), raw, jets.closures(joint), strict=True):
        row = table.mass_closure.where(quantity=quantity, x_low=500, low=50)
        assert row["jets"] == cell.sum()
        assert row["raw"] == pytest.approx(np.median(before[cell]), abs=1e-3)
        assert row["closure"] == pytest.approx(np.median(after[cell]), abs=1e-3)
    assert not len(
        quietly(jetcal.closure, joint, jets.pt, jets.raw_pt, mass=jets.raw_mass).mass_closure
    )


def test_a_cut_on_the_raw_mass_is_found_and_biases_nothing(as_table):
    table = as_table(Jets.drawn(1, 100_000))
    study = quietly(jetcal.derive_files, table, mass=True, cut="reco_mass > 40")
    assert any("a cut on the reco mass near 40" in text for text in study.warnings)
    raw_pt, raw_mass = centres(400, 70)
    found = study.calibrations["median"].apply_mass(raw_pt, mass=raw_mass)
    assert found == pytest.approx(70, rel=0.015)
    assert not quietly(jetcal.derive_files, table, mass=True).warnings


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c, x: c.apply(x), "depends on mass"),
        (lambda c, x: c.apply_eta(x, mass=x, eta=0), "derive it with eta_correction"),
        (lambda c, x: jetcal.derive_model().apply_mass(x, mass=x), "derive it with mass"),
        (lambda c, x: jetcal.derive(x, x, mass=x), "two arrays"),
        (lambda c, x: jetcal.derive(x, x, mass=(x, x[1:])), "unequal lengths"),
        (lambda c, x: jetcal.derive(x, x, mass=(x, x), feature={"mass": x}), "also be a feature"),
        (lambda c, x: jetcal.derive(x, x, mass=(x, x), quantity="mass"), "pT or the energy"),
        (lambda c, x: jetcal.derive(x, x, mass=(0 * x, x)), "mass cannot be calibrated"),
        (lambda c, x: jetcal.derive_files({"truth": x, "reco": x}, mass=True), "--truth-mass"),
    ],
)
def test_what_cannot_work_says_why(joint, call, cause):
    with pytest.raises(jetcal.JetcalError, match=cause):
        quietly(call, joint, np.linspace(100, 900, 2000))


@pytest.mark.slow
def test_the_mass_of_held_out_pythia_jets_closes(samples):
    # Twin: test_both_quantities_close_in_every_cell
    table = quietly(pythia_study, samples, feature="eta").mass_closure
    is_heavy = (table["x_low"] >= 200) & (table["high"] > 40)
    rows = table.where(is_heavy, quantity="mass", variable="truth mass", status="ok")
    assert len(rows) > 20
    assert (np.abs(rows["closure"] - 1) < np.maximum(0.015, 2 * rows["closure_error"])).all()


def test_an_error_on_the_value_moves_the_mass_as_far_as_that_depends_on_it(joint):
    """At a fixed entering mass, a change of the true value in G changes the true mass."""
    step = chain_of(joint).mass_step
    y, jets = np.array([300.0, 800]), {MASS_RATIO: np.array([0.1, 0.05])}
    own, both = (step.relative_mass_error(y, jets, np.full(2, error)) for error in (0, 0.1))
    x = step._solved(y, jets).x
    entering = jets[MASS_RATIO] * y
    low, high = (np.log(step._true_ratio(entering, at, jets) * at) for at in (x, 1.001 * x))
    assert np.sqrt(both**2 - own**2) == pytest.approx(100 * np.abs(high - low), abs=0.002)
