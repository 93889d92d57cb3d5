import json
import shlex
import subprocess
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from support import read_csv

import jetcal
from jetcal.cli import COMMANDS

TOY = ("toy", "--jets", "2e4", "--no-report")


def summary(directory):
    return json.loads(Path(directory, "summary.json").read_text())


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_an_example(cli, command):
    assert f"Example:\n    jetcal {command} " in cli(command, "--help").out


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "jetcal", "derive", "--help"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert "typer" in imported
    assert not imported & {"numba", "matplotlib", "uproot", "scipy"}


def test_a_toy_study_writes_its_files_and_its_config_repeats_it(cli):
    printed = cli(*TOY, "--sigma", 9, "--seed", 4, "--threads", 1, "-o", "one")
    assert "closure" in printed.out
    assert "sampling" in printed.err
    assert "\x1b" not in printed.out + printed.err
    names = {path.name for path in Path("one").glob("[!.]*")}
    calibrations = {f"calibration_{name}.json" for name in ("mean", "mode", "median")}
    assert names == calibrations | {"closure.csv", "summary.json", "config.toml", "histograms.root"}
    assert list(read_csv("one/closure.csv")["x"]) == list(range(20, 101, 2)) * 3
    cli("toy", "--config", "one/config.toml", "--no-report", "--threads", 2, "-o", "two")
    for name in names - {"histograms.root"}:
        assert Path("one", name).read_bytes() == Path("two", name).read_bytes()
    cli("toy", "--config", "one/config.toml", "--no-report", "--seed", 5, "-o", "three")
    assert Path("one/closure.csv").read_text() != Path("three/closure.csv").read_text()


def test_the_tolerance_is_a_verdict_that_allows_for_errors(cli):
    assert (
        "outside ±1%"
        in cli(*TOY, "--estimator", "mean", "--tolerance", 0.01, "-o", "a", status=3).out
    )
    assert summary("a")["verdict"]["passed"] is False
    cli(*TOY, "--estimator", "median", "--tolerance", 0.0001, "-o", "b")
    assert np.abs(read_csv("b/closure.csv")["closure"] - 1).max() > 0.001


def test_the_main_real_example(cli, samples):
    # Twin: test_the_line_that_inspect_suggests_finds_the_response
    cli(
        "derive",
        samples / "cms_nanov5_1000.root",
        "--bins",
        "30,50,80,120,200,800",
        "--no-report",
        "-o",
        "a",
    )
    table = read_csv("a/closure.csv")
    assert table["response"] == pytest.approx([1.011, 0.979, 0.954, 0.938, 0.928], abs=0.002)
    assert (np.abs(table["closure"] - 1) < 2 * table["closure_error"]).all()
    assert sum(summary("a")["cutflow"]["pairs"].values()) == 6713
    cli("derive", samples / "cms_nanov5_1000.root", "--no-report", "-o", "b")
    table = read_csv("b/closure.csv")
    assert set(table["status"][table["x"] < 20]) == {"threshold"}
    assert set(table["status"][table["x"] > 30]) == {"ok"}
    assert jetcal.load("b/calibration_median.json").response(12) < 1.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("cms_tth_100.root", "cms_od2015_ttbar.root", "cms_dy.parquet", "cms_dy_twotrees.root"),
        *("atlas_physlite_951.root", "atlas_physlite_rntuple.root", "delphes_10.root"),
        *("cms_treemaker.root", "cms_bacon.root"),
    ],
)
def test_the_line_that_inspect_suggests_calibrates_a_real_file(cli, samples, name):
    # Twin: test_the_line_that_inspect_suggests_finds_the_response
    words = shlex.split(cli("inspect", samples / name).out.splitlines()[-1])
    cli(*words[1:], "--no-report")
    found, expected = jetcal.load("out/calibration_median.json"), read_csv(samples / "expected.csv")
    wanted = expected["median_response"][expected["file"] == name.replace("_twotrees", "")]
    assert [found.response(60)] == pytest.approx(wanted, abs=3 * found.response_error(60))


@pytest.mark.parametrize("name", ["cms_tth_100", "cms_od2015_ttbar", "atlas_physlite_rntuple"])
def test_a_few_hundred_real_jets_are_enough_to_show_the_threshold(samples, name):
    # Twin: test_a_few_hundred_jets_show_a_cut_on_the_stored_pt
    table = jetcal.derive_files(samples / f"{name}.root").closure
    assert table["x_low"][table["status"] == "ok"].min() >= 18


@pytest.mark.slow
def test_holdout_closure_and_skims_agree_on_the_events(cli, ntuples):
    study = (
        "--holdout",
        0.3,
        "--by",
        "abseta=0,1.3,5.2",
        "--bins",
        "20,50,200,3000",
        "--no-report",
    )
    cli("derive", *ntuples[:2], *study, "-o", "a")
    pairs = summary("a")["cutflow"]["pairs"]
    assert pairs["held out"] / (pairs["held out"] + pairs["used"]) == pytest.approx(0.3, abs=0.015)
    assert read_csv("a/closure.csv")["jets"].sum() == pairs["held out"]
    cli("skim", *ntuples[:2], "-o", "pairs.root")
    cli("derive", "pairs.root", *study, "-o", "b")
    assert read_csv("b/closure.csv")["closure"] == pytest.approx(
        read_csv("a/closure.csv")["closure"], rel=1e-6
    )
    check = ("closure", "a/calibration_median.json", "--no-report", "--tolerance", 0.005)
    cli(*check, ntuples[2], "-o", "c")
    cli(*check, ntuples[0], "-o", "d")
    cli(*check, *ntuples[:2], "--holdout", 0.3, "-o", "e")
    assert [summary(d)["closure_sample"] for d in "acde"] == [
        "held_out",
        "independent",
        "same",
        "held_out",
    ]
    assert Path("e/closure.csv").read_text() == Path("a/closure.csv").read_text()
    cli(*check, ntuples[2], "--reco", "Jet_pt", "-o", "f", status=3)


def test_whole_events_are_held_out(tmp_path):
    """Each event fills a region of its own, so a split event would show as a part."""
    event = np.repeat(np.arange(40), 100)
    truth = np.random.default_rng(1).uniform(50, 60, len(event))
    np.savez(tmp_path / "rows.npz", x=truth, y=truth * 0.9, number=event)
    options = {"truth": "x", "reco": "y", "event": "number", "by": {"number": range(41)}}
    study = jetcal.derive_files(tmp_path / "rows.npz", holdout=0.5, bins=[50, 60], **options)
    assert set(study.closure["jets"]) == {0, 100}


@pytest.mark.slow
def test_friend_trees_line_up_also_for_data(cli, samples):
    # Twin: test_collision_data_gets_friends_but_no_calibration
    cli(
        "derive",
        samples / "cms_nanov5_1000.root",
        "--by",
        "abseta=0,1.3,3",
        "--no-report",
        "-o",
        "a",
    )
    calibration = jetcal.load("a/calibration_median.json")
    names = ("cms_nanov5_1000", "cms_data_no_truth", "cms_dy")
    cli(
        "apply",
        "a/calibration_median.json",
        *(samples / f"{n}.root" for n in names),
        "-o",
        "friends",
    )
    for name in names:
        with (
            uproot.open(samples / f"{name}.root") as source,
            uproot.open(f"friends/{name}_jetcal.root") as file,
        ):
            jets, friend = (
                source["Events"].arrays(["Jet_pt", "Jet_rawFactor", "Jet_eta"]),
                file["jetcal"].arrays(),
            )
        raw = jets.Jet_pt * (1 - ak.values_astype(jets.Jet_rawFactor, np.float64))
        assert ak.array_equal(ak.num(friend.jetcal_factor), ak.num(raw), dtype_exact=False)
        for found in (friend.jetcal_calibrated, friend.jetcal_factor * raw):
            assert ak.max(abs(found / calibration.apply(raw, eta=jets.Jet_eta) - 1)) < 1e-6


def test_apply_reads_the_value_that_was_calibrated(cli, ntuples):
    cli("derive", ntuples[0], "--reco", "Jet_pt", "--no-report", "-o", "a")
    cli("apply", "a/calibration_median.json", ntuples[1], "-o", "f")
    with uproot.open(ntuples[1]) as source, uproot.open("f/events_1_jetcal.root") as file:
        wanted = jetcal.load("a/calibration_median.json").apply(source["Events/Jet_pt"].array())
        assert ak.almost_equal(file["jetcal/jetcal_calibrated"].array(), wanted, dtype_exact=False)


def test_predict_export_and_inspect(cli):
    printed = cli(
        "predict",
        "--points",
        "20,25",
        "--estimator",
        "PEAK",
        "-o",
        "p.csv",
        "--save-calibrations",
        "c",
    )
    assert "1.08012" in printed.out
    assert read_csv("p.csv")["closure_exact"] == pytest.approx([1.080124, 1.052848], abs=2e-6)
    assert (
        "1.15180" in cli("predict", "--calibration", "c/calibration_peak.json", "--sigma", 9.8).out
    )
    assert "peak, plain, linear" in cli("inspect", "c/calibration_peak.json").out
    cli(
        "export",
        "c/calibration_peak.json",
        "--format",
        "cms-txt",
        "-o",
        "A_V1_MC_L3Absolute_AK4PF.txt",
    )
    assert "Correction L3Absolute}" in Path("A_V1_MC_L3Absolute_AK4PF.txt").read_text()
    assert (
        "choose another name"
        in cli("export", "c/calibration_peak.json", "-o", "c/calibration_peak.json", status=2).err
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_configuration_as_windows_saves_it_with_paths_relative_to_itself(cli, ntuples, encoding):
    Path("setup").mkdir()
    Path("setup/a.root").symlink_to(ntuples[0])
    Path("setup/files.txt").write_bytes("\r\na.root\r\n\r\n".encode(encoding))
    text = 'files = ["files.txt"]\r\n\r\nEstimator = "MEAN"\r\n'
    text += "max-dr = 0.1\r\nbins = [20, 50]\r\nthreads = 1\r\n"
    Path("setup/study.toml").write_bytes(text.encode(encoding))
    cli("derive", "--config", "setup/study.toml", "--bins", "30,60", "--no-report", "-o", "a")
    config = jetcal.load("a/calibration_mean.json").provenance["config"]
    assert (config["max_dr"], config["bins"]) == (0.1, [30, 60])


def test_an_empty_file_is_a_warning_and_a_bad_one_is_recorded_only_on_request(cli, samples):
    # Twin: test_empty_repeated_and_bad_files_are_each_named
    Path("bad.root").write_text("no ROOT file")
    files = [samples / name for name in ("cms_dy.root", "cms_dy_empty.root", "cms_dy.root")]
    cli("derive", *files, "bad.root", "-o", "a", status=2)
    printed = cli("derive", *files, "bad.root", "--skip-bad-files", "--no-report", "-o", "a").out
    assert "cms_dy_empty.root" in printed
    assert "listed twice" in printed
    assert sum(summary("a")["cutflow"]["pairs"].values()) == 93
    assert ["bad.root" in reason for reason in summary("a")["skipped"]] == [True]


@pytest.mark.parametrize(
    ("words", "causes"),
    [
        ("derive missing.root", ["missing.root"]),
        ("derive", ["no input files"]),
        ("derive cut.root", ["cut.root", "truncated"]),
        ("derive text.root", ["text.root", "not a ROOT"]),
        ("derive good.root --tree Event", ["good.root", "Events"]),
        ("derive good.root --reco Jet_ptt", ["good.root", "did you mean 'Jet_pt'"]),
        ("derive good.root --by Jet_etta=0,1", ["good.root", "Jet_eta"]),
        ("derive good.root --weight 0*genWeight", ["good.root", "all weights are zero"]),
        ("derive good.root --cut truth<0", ["good.root", "the sample is empty"]),
        ("derive good.root --reco 1000*Jet_pt", ["look like MeV"]),
        ("derive good.root --bins 50,30", ["bins", "30 follows 50"]),
        ("derive good.root --bins 1,nan", ["bins", "finite"]),
        ("derive good.root --by eta", ["NAME=EDGES"]),
        ("derive good.root --by eta=cms --by pileup=0,1,2,3,4,5,6,7,8", ["limit of 50000 cells"]),
        ("derive good.root --holdout 1", ["holdout"]),
        ("derive good.root --config bad.toml", ["unknown key 'estimater'", "'estimator'"]),
        ("closure text.root good.root", ["text.root", "not JSON"]),
        ("toy --jets 0", ["jets"]),
        ("toy --jets 1 --estimator peak", ["too few effective jets"]),
        ("toy --sigma -1", ["sigma"]),
        ("toy --by rho=0,1", ["eta or abseta"]),
        ("toy --workers 2 --scheduler x", ["not both"]),
        ("fill good.root --shard 4/3", ["i/n"]),
        ("merge good.root", ["good.root", "not a histogram file"]),
    ],
)
def test_bad_input_exits_2_with_its_cause_and_leaves_nothing(cli, ntuples, words, causes):
    Path("good.root").symlink_to(ntuples[0])
    Path("cut.root").write_bytes(ntuples[0].read_bytes()[:100_000])
    Path("text.root").write_text("hello " * 100)
    Path("bad.toml").write_text("estimater = 'mean'")
    errors = [
        line
        for line in cli(*words.split(), "-o", "out", status=2).err.splitlines()
        if line.startswith("Error")
    ]
    assert len(errors) == 1
    assert all(cause in errors[0] for cause in causes), errors
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("cms_data_no_truth.root", "no truth"),
        ("cms_dy_empty.root", "empty"),
    ],
)
def test_real_files_with_nothing_to_calibrate(cli, samples, name, cause):
    # Twin: test_collision_data_gets_friends_but_no_calibration
    error = cli("derive", samples / name, "-o", "out", status=2).err.splitlines()[-1]
    assert name in error
    assert cause in error.replace(name, "")


def test_a_real_file_whose_weights_leave_too_few_jets_for_the_mode(cli, samples):
    # Twin: test_weights_that_leave_too_few_jets_for_the_mode_are_named
    file = samples / "atlas_physlite_100.root"
    error = cli("derive", file, "--estimator", "mode", "-o", "out", status=2).err
    assert "349 pairs in range, whose weights leave 13 effective" in error


def test_a_calibration_knows_its_raw_value_and_its_events_through_a_skim(cli, ntuples):
    cli("skim", ntuples[0], "--reco", "Jet_pt", "-o", "corrected.root")
    cli("skim", ntuples[1], "-o", "raw.root")
    assert (
        "not made in the same way"
        in cli("derive", "corrected.root", "raw.root", "-o", "a", status=2).err
    )
    cli("derive", "corrected.root", "--no-report", "-o", "a")
    warning = "derived for reco = Jet_pt, but is applied to Jet_pt*(1-Jet_rawFactor)"
    assert warning in cli("apply", "a/calibration_median.json", ntuples[1], "-o", "f").err
    assert (
        warning
        in cli("closure", "a/calibration_median.json", "raw.root", "--no-report", "-o", "b").out
    )
    printed = cli(
        "closure",
        "a/calibration_median.json",
        ntuples[0],
        "--reco",
        "Jet_pt",
        "--no-report",
        "-o",
        "c",
    )
    assert "raw value" not in printed.out
    assert [summary(name)["closure_sample"] for name in "bc"] == ["independent", "same"]


def test_only_options_that_differ_from_the_preset_are_handed_on(cli, ntuples):
    cli("derive", ntuples[0], "--no-report", "-o", "a")
    cli("derive", "--config", "a/config.toml", "--max-dr", 0.1, "--no-report", "-o", "b")
    assert jetcal.load("b/calibration_median.json").provenance["given"] == {"max_dr": 0.1}


def test_a_unit_is_not_handed_on_to_another_branch(cli, ntuples):
    mev = ("--truth", "1000*GenJet_pt", "--reco", "1000*Jet_pt", "--unit", "MeV")
    cli("derive", ntuples[0], *mev, "--no-report", "-o", "a")
    apply = ("apply", "a/calibration_median.json", ntuples[1], "--reco", "Jet_pt")
    assert "check the unit" not in cli(*apply, "-o", "f").err
    assert "check the unit" in cli(*apply, "--unit", "MeV", "-o", "g").err


def test_exports_and_tables_take_any_name_but_that_of_a_result(cli):
    cli(*TOY, "-o", "a")
    for name in ("no_suffix", "upper.JSON", "no_suffix"):
        cli("export", "a/calibration_mean.json", "-o", name)
        assert json.loads(Path(name).read_text())["schema_version"] == 2
    cli("export", "a/calibration_mean.json", "-o", "a/calibration_mode.json", status=2)
    cli("predict", "-o", "a/closure.csv", status=2)
