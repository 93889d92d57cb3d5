import re
from functools import partial

import awkward as ak
import boost_histogram as bh
import correctionlib
import numpy as np
import pytest
import uproot
from support import quietly, with_warnings

import jetcal
from validation.mass import Jets, centres

LEVELS = ("L1FastJet", "L2Relative", "L3Absolute", "L2L3Residual")


@pytest.fixture(scope="module")
def fat_study(fat_jets, tmp_path_factory):
    output = tmp_path_factory.mktemp("study")
    options = {"preset": "nanoaod-ak8", "mass": True, "eta_correction": True}
    return quietly(jetcal.derive_files, fat_jets, output=output, **options), output


def evaluate(correction, inputs):
    return correction.evaluate(*(inputs[each.name] for each in correction.inputs))


@pytest.mark.slow
def test_the_preset_finds_both_quantities_and_the_cut(fat_study):
    study, output = fat_study
    assert any("FatJet_pt is cut off at 250" in text for text in study.warnings)
    raw_pt, raw_mass = centres(np.array([350, 1000]), np.array([70, 300]))
    found = study.calibrations["median"].apply_mass(raw_pt, mass=raw_mass)
    assert found == pytest.approx([70, 300], rel=0.02)
    for name in ("mass_closure.csv", "eta_closure.csv", "plots/closure_of_eta.png"):
        assert (output / name).exists()
    assert "Closure of the median of the mass" in (output / "report.html").read_text()


def test_soft_drop_is_a_matter_of_naming_the_branch(fat_jets):
    study = quietly(jetcal.derive_files, fat_jets, reco_mass="FatJet_msoftdrop")
    assert any("only --reco-mass is given" in text for text in study.warnings)
    raw_pt, raw_mass = centres(800, 200)
    found = study.calibrations["median"].apply_mass(raw_pt, mass=raw_mass / 2)
    assert found == pytest.approx(200, rel=0.02)


def test_friend_trees_hold_the_mass_and_eta(fat_study, fat_jets, cli):
    study, output = fat_study
    calibration = study.calibrations["median"]
    cli("apply", output, fat_jets, "-o", "friends")
    friend = uproot.open("friends/fat_jetcal.root")["jetcal"].arrays()
    events = uproot.open(fat_jets)["Events"].arrays()
    given = {"mass": 0.8 * events.FatJet_mass, "eta": events.FatJet_eta}
    methods = {"calibrated": "apply", "mass": "apply_mass", "eta": "apply_eta"}
    for branch, method in methods.items():
        wanted = getattr(calibration, method)(0.8 * events.FatJet_pt, **given)
        assert ak.all(ak.isclose(friend[f"jetcal_{branch}"], wanted, rtol=1e-9))
    assert ak.all(ak.isclose(friend.jetcal_mass_factor * given["mass"], friend.jetcal_mass))


def test_a_friend_has_the_mass_in_the_unit_of_its_input(joint, cli):
    np.savez("mev.npz", reco=[4e5, 9e5], reco_mass=[5e4, 2e5], truth=[1, 1])
    joint.save("joint.json")
    cli("apply", "joint.json", "mev.npz", "--unit", "MeV", "-o", "friends")
    found = uproot.open("friends/mev_jetcal.root")["jetcal/jetcal_mass"].array(library="np")
    assert found == pytest.approx(1000 * joint.apply_mass([400, 900], mass=[50, 200]))


@pytest.mark.slow
def test_shards_a_skim_and_a_cluster_give_the_same(fat_study, fat_jets, cli):
    options = ("--mass", "--eta-correction")
    for shard in range(2):
        cli("fill", fat_jets, *options, "--shard", f"{shard}/2", "-o", f"shard{shard}.root")
    cli("derive", "shard*.root", "--no-report", "-o", "shards")
    cli("skim", fat_jets, "-o", "skim.root")
    cli("derive", "skim.root", *options, "--no-report", "-o", "skim")
    cli("derive", fat_jets, *options, "--workers", 1, "--no-report", "-o", "cluster")
    wanted = fat_study[0].calibrations["median"]
    for name in ("shards", "skim", "cluster"):
        for method in ("apply", "apply_mass", "apply_eta"):
            found, same = (
                getattr(c, method)(500, mass=80, eta=1) for c in (jetcal.load(name), wanted)
            )
            assert found == pytest.approx(same, rel=1e-5)


def test_closure_runs_on_files_and_on_their_shards(fat_study, fat_jets, cli):
    study, output = fat_study
    cli("fill", fat_jets, "--calibration", output / "calibration_median.json", "-o", "filled.root")
    for source in (fat_jets, "filled.root"):
        again = quietly(jetcal.closure_files, output, source)
        np.testing.assert_allclose(again.mass_closure["closure"], study.mass_closure["closure"])


def test_a_joint_calibration_serves_as_a_model_and_in_a_comparison(fat_study):
    _, output = fat_study
    toy = quietly(jetcal.run_toy, model=output, estimator="median", points=[600], jets=20_000)
    assert toy.closure["response"] == pytest.approx(0.84, abs=0.02)
    assert quietly(jetcal.compare, [output, output])["ratio"] == pytest.approx(1)


def test_the_default_name_has_the_type_of_jets_and_text_is_refused(fat_study, tmp_path):
    quietly(jetcal.export, fat_study[1], tmp_path / "x.json")
    assert "Jetcal_V1_MC_MassScale_AK8PF" in correctionlib.CorrectionSet.from_file(
        f"{tmp_path}/x.json"
    )
    with pytest.raises(jetcal.JetcalError, match="mass"):
        quietly(jetcal.export, fat_study[1], tmp_path / "A_V1_MC_L2Relative_AK8PF.txt")


@pytest.mark.slow
def test_correctionlib_holds_all_however_a_framework_treats_the_mass(detector_study, tmp_path):
    calibration = detector_study.calibrations["median"]
    _, said = with_warnings(
        jetcal.export, calibration, tmp_path / "x.json", name="T_V1_MC_L2Relative_J"
    )
    assert all(float(miss) <= 1e-2 for miss in re.findall(r"with apply_\w+ to (\S+)", said))
    file = correctionlib.CorrectionSet.from_file(f"{tmp_path}/x.json")
    jets = Jets.drawn(2, 5000, detector=True)
    jets.raw_mass[:3] = 0, -1, np.nan
    given = {"mass": jets.raw_mass, **jets.variables}
    raw = {"JetPt": jets.raw_pt, "JetMass": jets.raw_mass, "JetEta": given["eta"]}
    raw |= {"Rho": given["rho"], "JetA": given["area"]}
    wanted = quietly(calibration.apply, jets.raw_pt, **given)
    found = jets.raw_pt * evaluate(file.compound["T_V1_MC_L1L2L3Res_J"], raw)
    np.testing.assert_allclose(found, wanted, rtol=1e-4)
    for scaled in (["JetPt"], ["JetPt", "JetMass"]):
        running = dict(raw)
        for level in LEVELS:
            factor = evaluate(file[f"T_V1_MC_{level}_J"], running)
            running |= {name: running[name] * factor for name in scaled}
        np.testing.assert_allclose(running["JetPt"], wanted, rtol=1e-4)
    mass = jets.raw_mass * evaluate(file["T_V1_MC_MassScale_J"], raw)
    wanted_mass = calibration.apply_mass(jets.raw_pt, **given)
    # The factor has a sharp kink where it is frozen for the lightest jets, which boxes cut across.
    is_clear = ~(wanted_mass < 0.03 * wanted)
    np.testing.assert_allclose(mass[is_clear], wanted_mass[is_clear], rtol=2e-4)
    np.testing.assert_allclose(mass, wanted_mass, rtol=1e-2)
    eta = given["eta"] + file["T_V1_MC_EtaCorrection_J"].evaluate(given["eta"], wanted)
    np.testing.assert_allclose(eta, calibration.apply_eta(jets.raw_pt, **given), atol=1e-4)


@pytest.mark.parametrize(
    "names",
    [{"quantity": "mass"}, {"truth": "GenJetAK8_mass", "reco": "FatJet_mass", "preset": "none"}],
)
def test_a_study_of_the_mass_alone_is_checked_against_pt_and_its_cut(fat_jets, names):
    sides = {"truth": "GenJetAK8", "reco": "FatJet"}
    angles = {f"{side}_{a}": f"{jets}_{a}" for side, jets in sides.items() for a in ("eta", "phi")}
    study = quietly(jetcal.derive_files, fat_jets, tolerance=0.02, **names, **angles)
    assert any("a cut on the reco pT near 250" in text for text in study.warnings)
    assert any("closure depends on pT" in text for text in study.warnings)
    assert study.verdict.passed is False
    assert "truth pT" in study.verdict.message
    assert study.mass_closure["high"].min() > 250


def test_a_histogram_can_name_its_quantity_but_holds_no_second_one():
    histogram = bh.Histogram(bh.axis.Regular(10, 20, 220), bh.axis.Regular(100, 0.3, 1.5))
    rng = np.random.default_rng(1)
    histogram.fill(rng.uniform(20, 220, 5000), rng.normal(0.9, 0.1, 5000))
    derive = partial(quietly, jetcal.derive_files, histogram, axes="truth,response")
    assert any("was not checked against it" in text for text in derive(quantity="mass").warnings)
    for option in ("mass", "eta_correction"):
        with pytest.raises(jetcal.JetcalError, match=f"{option} needs single jets"):
            derive(**{option: True})
    with pytest.raises(jetcal.JetcalError, match="corrects the pT, and cannot take"):
        derive(quantity="energy", after=jetcal.derive_model())


def test_a_mass_with_no_pt_says_that_it_was_not_checked():
    mass = np.linspace(20, 200, 2000)
    study = quietly(jetcal.derive_files, {"a_mass": mass, "b": mass}, truth="a_mass", reco="b")
    assert any("was not checked against it" in text for text in study.warnings)


@pytest.mark.parametrize("quantity", ["mass", "energy"])
@pytest.mark.parametrize("suffix", ["json", "own"])
def test_a_correction_of_pt_is_not_fed_another_quantity(fat_jets, tmp_path, quantity, suffix):
    after = jetcal.derive_model(model="linear")
    if suffix == "json":
        (file,) = quietly(jetcal.export, after, tmp_path / "pt.json")
        after = f"{file}:L2Relative"
    with pytest.raises(jetcal.JetcalError, match="corrects the pT, and cannot take"):
        jetcal.derive_files(fat_jets, quantity=quantity, after=after)


def test_after_a_correction_of_pt_the_mass_is_scaled_and_calibrated(fat_jets, tmp_path):
    (after,) = quietly(jetcal.export, jetcal.derive_model(model="linear"), tmp_path / "pt.json")
    calibration = quietly(
        jetcal.derive_files, fat_jets, mass=True, after=f"{after}:L2Relative"
    ).calibrations["median"]
    raw_pt, raw_mass = centres(800, 200)
    found = calibration.apply_mass(raw_pt, mass=raw_mass, eta=0)
    assert found == pytest.approx(200, rel=0.02)


def test_real_fat_jets_need_the_preset_alone(samples):
    # Twin: test_the_preset_finds_both_quantities_and_the_cut
    file = samples / "cms_nanov5_1000.root"
    study = quietly(jetcal.derive_files, file, preset="nanoaod-ak8", mass=True)
    assert any("FatJet_pt is cut off at 170" in text for text in study.warnings)
    rows = study.mass_closure.where(quantity="mass", status="ok")
    assert len(rows) > 1
    assert (np.abs(rows["closure"] - 1) < 3 * rows["closure_error"]).all()


@pytest.mark.parametrize(
    ("name", "tree", "branches", "per_gev"),
    [
        ("delphes_10.root", "Delphes", ("GenJet.PT", "GenJet.Eta", "GenJet.Mass"), 1),
        (
            "atlas_physlite_100.root",
            "CollectionTree",
            [f"AntiKt4TruthDressedWZJetsAux.{member}" for member in ("pt", "eta", "m")],
            1000,
        ),
    ],
)
def test_presets_know_the_energy_and_the_mass(samples, name, tree, branches, per_gev):
    # Twin: test_a_preset_reads_the_energy_and_the_mass_that_were_written
    events = uproot.open(samples / name)[tree]
    pt, eta, mass = (np.float64(ak.flatten(events[branch].array())) for branch in branches)
    for quantity, values in {"mass": mass, "energy": np.hypot(pt * np.cosh(eta), mass)}.items():
        pairs = quietly(jetcal.read_pairs, samples / name, quantity=quantity)
        assert (
            np.abs(pairs["truth"][:, None] * per_gev / values[values > 0] - 1).min(1).max() < 1e-6
        )
        assert 0.5 < np.median(pairs["reco"] / pairs["truth"]) < 1.5
