"""Features, the offset and after, from ntuples: simulated ones and the real samples."""

import re
import shutil
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from scipy.special import ndtr
from support import ROOT, quietly, read_csv

import jetcal
from jetcal.api.ntuples import simulate
from jetcal.base.progress import no_progress
from jetcal.calibration.calibration import chain_of
from jetcal.calibration.steps.step import apply_steps
from jetcal.config.settings import SimulationSettings
from jetcal.features import fit, selection
from validation.known_truth import rms

CHAIN = {"offset": True, "feature": ["eta", "tracks=Jet_nTracks"], "extrapolation": "linear"}
FLAGS = [
    "--offset",
    "--feature",
    "eta",
    "--feature",
    "tracks=Jet_nTracks",
    "--extrapolation",
    "linear",
]
KEPT = ["rho", "area", "tracks"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    paths = [tmp_path_factory.mktemp("pileup") / f"events_{seed}.root" for seed in range(3)]
    for seed, path in enumerate(paths):
        simulate(path, SimulationSettings(model="pileup", events=8000, seed=seed), no_progress)
    return paths


@pytest.fixture(scope="module")
def study(files):
    return jetcal.derive_files(files[:2], **CHAIN, tolerance=0.01)


@pytest.fixture(scope="module")
def fresh(files):
    """Truth, reco and the variables of the third file."""
    pairs = jetcal.read_pairs(files[2], keep=KEPT, variable="tracks=Jet_nTracks")
    return pairs["truth"], pairs["reco"], {name: pairs[name] for name in ("eta", *KEPT)}


def assert_same_calibration(calibration, study, fresh, within=1e-6):
    _, reco, variables = fresh
    found, wanted = (
        c.apply(reco, **variables) for c in (calibration, study.calibrations["median"])
    )
    assert found == pytest.approx(wanted, rel=within, abs=within)


def width(response):
    return np.ptp(np.quantile(response, ndtr([-1, 1]))) / 2


@pytest.mark.slow
def test_the_simulated_truth_is_found_and_every_step_is_shown(study, fresh):
    (x, _, variables), calibration = fresh, study.calibrations["median"]
    centre = jetcal.Model.load("pileup").f(x, **variables)
    miss = calibration.apply(centre, **variables) / x - 1
    assert rms(miss / calibration.error(centre, **variables) * x) < 1.5
    assert rms(miss) < 0.015
    assert study.verdict.passed and "against rho, " in study.verdict.message
    rows = study.steps.where(x_low=100)
    assert rows["step"][:3].tolist() == ["raw", "curve", "offset"]
    assert rows["resolution"][-1] < 0.9 * rows["resolution"][1]
    gaps = rows["quark_gluon_gap"] / rows["quark_gluon_gap_error"]
    assert gaps[1] > 10 and abs(gaps[-1]) < 4
    shown = set(study.feature_closure["variable"])
    assert shown == {"all", "rho", "eta", "tracks", "pileup", "flavour", "stored value"}


@pytest.mark.slow
def test_ignoring_eta_or_pileup_is_warned_of_only_where_they_matter(files, study, ntuples):
    def ignored(study):
        return re.findall(r"closure depends on (\w+), which", "\n".join(study.warnings))

    assert ignored(jetcal.derive_files(files[0])) == ["abseta", "pileup"]
    assert ignored(jetcal.derive_files(ntuples[0])) == ["abseta"]
    assert ignored(jetcal.derive_files(ntuples[0], by="abseta=0,2.5,5.2")) == ignored(study) == []


def test_the_verdict_fails_on_a_feature_though_all_jets_together_close(files, study):
    """With eta mirrored into the barrel, the same corrections go to the wrong jets."""
    mixed_up = {"tracks": "Jet_nTracks", "rho": "fixedGridRhoFastjetAll", "eta": "Jet_phi * 1.2"}
    check = jetcal.closure_files(
        study.calibrations["median"], files[2], variable=mixed_up, tolerance=0.03
    )
    assert check.verdict.passed is False
    assert "against a feature" in check.verdict.message and " at eta " in check.verdict.message


@pytest.mark.slow
def test_skims_job_arrays_and_friend_trees(cli, files, study, fresh):
    cli("skim", *files[:2], "--keep", "Jet_nTracks", "-o", "skim.root")
    assert_same_calibration(
        jetcal.derive_files("skim.root", **CHAIN).calibrations["median"], study, fresh
    )

    for shard in range(3):
        cli("fill", *files[:2], *FLAGS, "--shard", f"{shard}/3", "-o", f"shards/{shard}.root")
    cli("merge", "shards", "-o", "merged.root")
    printed = cli("derive", "merged.root", "--table", "-o", "out").out
    assert "after each step" in printed and "the step tracks removes" in printed
    assert_same_calibration(jetcal.load("out/calibration_median.json"), study, fresh)
    assert read_csv("out/steps.csv")["resolution"] == pytest.approx(
        study.steps["resolution"], rel=1e-4, nan_ok=True
    )
    assert Path("out/plots/closure_against_tracks.png").exists()
    assert "no single jets" in cli("derive", "out/histograms.root", "-o", "again", status=2).err

    for shard in range(2):
        cli(
            "fill",
            files[2],
            "--calibration",
            "out/calibration_median.json",
            "--shard",
            f"{shard}/2",
            "-o",
            f"closure/{shard}.root",
        )
    direct, merged = (
        jetcal.closure_files("out/calibration_median.json", name) for name in (files[2], "closure")
    )
    assert merged.feature_closure["closure"] == pytest.approx(
        direct.feature_closure["closure"], nan_ok=True
    )

    cli("apply", "out/calibration_median.json", files[2], "-o", "friends")
    with uproot.open(files[2]) as file, uproot.open("friends/events_2_jetcal.root") as friend:
        events, found = file["Events"].arrays(), friend["jetcal/jetcal_calibrated"].array()
    variables = {"eta": events.Jet_eta, "tracks": events.Jet_nTracks, "area": events.Jet_area}
    raw = events.Jet_pt * (1 - events.Jet_rawFactor)
    wanted = study.calibrations["median"].apply(raw, rho=events.fixedGridRhoFastjetAll, **variables)
    assert ak.max(abs(found - wanted) / np.maximum(abs(wanted), 10)) < 1e-5


class Interrupted(Exception):
    pass


def test_two_passes_over_all_jets_serve_all_surfaces(files, monkeypatch):
    monkeypatch.setattr(selection, "SAMPLE_JETS", 30_000)
    monkeypatch.setattr(fit, "_ROUNDS_ON_ALL_JETS", 0)  # Any further knots would take two more.
    stages = set()
    jetcal.derive_files(
        files[:2], feature=CHAIN["feature"], progress=lambda stage, *_: stages.add(stage)
    )
    assert sum("sweep" in stage for stage in stages) == 2


@pytest.mark.slow
def test_passes_over_all_jets_run_on_dask_and_resume(files, fresh, tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "SAMPLE_JETS", 30_000)
    options = {"feature": CHAIN["feature"], "report": False}
    wanted = jetcal.derive_files(files[:2], **options)
    copies = [shutil.copy(path, tmp_path) for path in files[:2]]

    def remove_files(stage, done, total):
        for path in copies if stage.startswith("sampling") else ():
            Path(path).unlink(missing_ok=True)

    on_dask = jetcal.derive_files(copies, **options, workers=2, progress=remove_files)
    assert_same_calibration(on_dask.calibrations["median"], wanted, fresh)

    stages = []

    def interrupt(stage, done, total):
        stages.append((stage, done == total))
        if len({name for name, _ in stages if "sweep" in name}) == 2:
            raise Interrupted

    options["output"] = tmp_path / "out"
    with pytest.raises(Interrupted):
        jetcal.derive_files(files[:2], **options, checkpoint_every=0, progress=interrupt)
    finished, stages = {name for name, done in stages if done}, []
    resumed = jetcal.derive_files(
        files[:2], **options, resume=True, progress=lambda *call: stages.append(call)
    )
    assert any("sweep" in name for name in finished)
    assert all(done == total for name, done, total in stages if name in finished)
    assert_same_calibration(resumed.calibrations["median"], wanted, fresh, within=1e-12)


@pytest.mark.slow
def test_after_a_jetcal_calibration_holds_the_whole_chain(files, fresh, tmp_path):
    first = jetcal.derive_files(files[0], feature="tracks=Jet_nTracks").calibrations["median"]
    first.save(tmp_path / "first.json")
    second = jetcal.derive_files(
        files[1],
        after=tmp_path / "first.json",
        feature="eta",
        output=tmp_path / "out",
        report=False,
    )
    (tmp_path / "first.json").unlink()
    loaded, (x, y, variables) = jetcal.load(tmp_path / "out/calibration_median.json"), fresh
    assert loaded.steps == ["tracks", "curve", "eta", "curve"]
    assert second.steps.where(x_low=100)["step"].tolist() == ["raw", "after", "eta"]
    pairs = jetcal.read_pairs(files[1], keep="Jet_nTracks")
    given = {"feature": {"eta": pairs["eta"]}, "variables": {"tracks": pairs["Jet_nTracks"]}}
    from_arrays = quietly(jetcal.derive, pairs["truth"], pairs["reco"], after=first, **given)
    assert from_arrays.apply(y, **variables) == pytest.approx(
        loaded.apply(y, **variables), rel=1e-6
    )
    assert width(loaded.apply(y, **variables) / x) < width(first.apply(y, **variables) / x)
    assert jetcal.closure_files(loaded, files[2], tolerance=0.01).verdict.passed


@pytest.mark.slow
def test_after_an_official_correction(samples, tmp_path):
    # Twin: test_a_chain_after_a_correctionlib_file_holds_that_file
    import correctionlib

    path, name = (
        samples / "jec/jet_jerc_Summer22_V3.json.gz",
        "Summer22_22Sep2023_V3_MC_L1L2L3Res_AK4PFPuppi",
    )
    file = samples / "cms_nanov5_1000.root"
    study = jetcal.derive_files(
        file, after=f"{path}:{name}", tolerance=0.01, output=tmp_path, report=False
    )
    calibration, pairs = (
        jetcal.load(tmp_path / "calibration_median.json"),
        jetcal.read_pairs(file, keep=["rho", "area"]),
    )
    assert calibration.steps == [name, "curve"] and study.verdict.passed
    variables = {key: pairs[key] for key in ("eta", "rho", "area")}
    official = correctionlib.CorrectionSet.from_file(str(path)).compound[name]
    factor = official.evaluate(pairs["area"], pairs["eta"], pairs["reco"], pairs["rho"])
    assert apply_steps(chain_of(calibration).earlier, pairs["reco"], variables) == pytest.approx(
        factor * pairs["reco"]
    )
    raw = 100 * calibration.response(100, eta=1, rho=20, area=0.5)
    assert calibration.apply(raw, eta=1, rho=20, area=0.5) == pytest.approx(100)
    assert jetcal.derive_files(file, after=path).calibrations["median"].steps[0] == name
    short = jetcal.derive_files(file, after=f"{path}:L2Relative").calibrations["median"]
    assert short.steps[0] == name.replace("L1L2L3Res", "L2Relative")
    with pytest.raises(jetcal.JetcalError, match=r"has no 'L5Flavor'.*name one as FILE:NAME"):
        jetcal.derive_files(file, after=f"{path}:L5Flavor")
    with pytest.raises(jetcal.JetcalError, match="neither a jetcal calibration nor"):
        jetcal.derive_files(file, after=samples / "expected.csv")


def test_presets_supply_variables(samples):
    # Twin: test_a_preset_reads_the_jets_that_were_written
    names = ["phi", "rho", "area", "npv", "flavour"]
    for file in ("cms_nanov5_1000", "cms_tth_100", "atlas_physlite_100", "pythia_qcd"):
        pairs = quietly(jetcal.read_pairs, samples / f"{file}.root", keep=names)
        typical = [np.median(np.abs(pairs[name])) for name in names[:4]]
        assert np.all(np.array([1, 3, 0.4, 8]) < typical) and np.all(
            typical < np.array([2, 40, 0.6, 60])
        )
        assert 21 in pairs["flavour"]


def test_a_branch_with_the_name_of_a_variable_wins_over_the_preset(tmp_path):
    with (
        uproot.open(ROOT / "data/example.root") as file,
        uproot.recreate(tmp_path / "own.root") as own,
    ):
        events = file["Events"].arrays(filter_name=["GenJet_*", "Jet_*", "fixed*"], how=dict)
        own["Events"] = {**events, "rho": np.full(len(events["Jet_pt"]), 7.0)}
    assert set(quietly(jetcal.read_pairs, tmp_path / "own.root", keep="rho")["rho"]) == {7}


PYTHIA_FEATURES = {"tracks": "Jet_nTracks", "width": "Jet_width", "charged": "Jet_chHEF"}


@pytest.mark.slow
def test_the_pythia_sample(samples):
    # Twin: test_the_simulated_truth_is_found_and_every_step_is_shown
    file, options = samples / "pythia_qcd.root", {"weight": 1, "variable": PYTHIA_FEATURES}
    study = jetcal.derive_files(
        file,
        **options,
        offset=True,
        feature=["eta", *PYTHIA_FEATURES],
        extrapolation="linear",
        cut="event % 2 == 0",
    )
    pairs = jetcal.read_pairs(
        file, **options, keep=["rho", "area", *PYTHIA_FEATURES], cut="event % 2 == 1"
    )
    x, variables = (
        pairs["truth"],
        {name: pairs[name] for name in ("eta", "rho", "area", *PYTHIA_FEATURES)},
    )
    response = quietly(study.calibrations["median"].apply, pairs["reco"], **variables) / x
    for (low, high), aim in {(20, 30): 0.185, (50, 100): 0.091, (200, 400): 0.050}.items():
        assert width(response[(x > low) & (x < high)]) < aim
    for values in variables.values():
        upper = values > np.median(values[x > 50])
        assert [np.median(response[(x > 50) & half]) for half in (upper, ~upper)] == pytest.approx(
            [1, 1], abs=0.01
        )


@pytest.mark.slow
def test_real_cms_jets_in_five_folds_match_the_official_correction(samples):
    # Twin: test_the_simulated_truth_is_found_and_every_step_is_shown
    pairs = jetcal.read_pairs(samples / "cms_nanov5_1000.root", keep=["rho", "area", "Jet_pt"])
    x, calibrated = pairs["truth"], np.empty(len(pairs))
    for fold in range(5):
        study = jetcal.derive_files(
            samples / "cms_nanov5_1000.root",
            offset=True,
            feature="abseta",
            cut=f"event % 5 != {fold}",
        )
        own = pairs.where(rows := pairs["event"] % 5 == fold)
        calibrated[rows] = quietly(
            study.calibrations["median"].apply,
            own["reco"],
            eta=own["eta"],
            rho=own["rho"],
            area=own["area"],
        )
    inside = (x > 30) & (x < 100)
    response, busy = (calibrated / x)[inside], pairs["rho"][inside] > np.median(pairs["rho"])
    assert width(response) < 1.05 * width((pairs["Jet_pt"] / x)[inside])
    assert np.median(response[busy]) == pytest.approx(np.median(response[~busy]), abs=0.015)
