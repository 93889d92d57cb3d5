"""No writer destroys a file of the user's, two runs never share an output, and damage is seen."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import uproot
from support import ROOT, quietly

import jetcal
from jetcal.ntuple.formats import root_baskets

EXAMPLE = ROOT / "data/example.root"
TOY = ["toy", "--jets", "2000", "--estimator", "mean", "--points", "20,30,40"]
COMMAND = [sys.executable, "-m", "jetcal"]


@pytest.mark.parametrize("name", ["a.root", "notes.txt", "table.csv", "jec.json"])
def test_no_writer_replaces_a_file_of_the_users(cli, calibration, name):
    calibration.save("c.json")
    cli("fill", EXAMPLE, "-o", "shard.root")
    texts = {"notes.txt": "{1 JetEta 1 JetPt 1 Correction L2Relative}", "table.csv": "a,b\n1,2"}
    mine = Path(name)
    mine.write_bytes(b"root" + bytes(500) if name == "a.root" else texts.get(name, "{}").encode())
    before = mine.read_bytes()
    for words in (
        ["export", "c.json"],
        ["predict", "--points", "20", "--force"],
        ["simulate", "--events", "10", "--force"],
        ["skim", EXAMPLE, "--force"],
        ["fill", EXAMPLE, "--force"],
        ["merge", "shard.root", "--force"],
    ):
        assert "replaces only what it wrote" in cli(*words, "-o", name, status=2).err
    for write in (calibration.save, jetcal.Table({"x": [1]}).save):
        with pytest.raises(jetcal.JetcalError, match="replaces only what it wrote"):
            write(name)
    assert mine.read_bytes() == before


def test_every_writer_replaces_its_own_output(cli, calibration):
    for _ in range(2):
        calibration.save("c.json")
        jetcal.Table({"x": [1]}).save("mine.csv")
        for name in (
            "jec.json",
            "jec.json.gz",
            "A_B_MC_PtResolution_J.json",
            "A_B_MC_L2Relative_J.txt",
        ):
            cli("export", "c.json", "-o", name)
        cli("export", "c.json", "--format", "cms-txt", "-o", "text/")
        cli("predict", "--points", "20", "--estimator", "mean", "-o", "predicted.csv")
        cli("simulate", "--events", "10", "--force", "-o", "events.root")
        cli("apply", "c.json", "events.root", "--force", "-o", "friends")
    assert (
        "holds a calibration, not an export"
        in cli("export", "c.json", "-o", "c.json", status=2).err
    )
    assert not list(Path().rglob(".*"))


def test_a_study_keeps_the_users_files_in_its_directory(cli):
    mine = {"out/config.toml": "jets = 2000  # my notes", "out/plots/response.pdf": "my plot"}
    for name, text in mine.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    said = cli(*TOY, "--config", "out/config.toml", "-o", "out").err
    assert "jetcal's is config.jetcal.toml" in said
    Path("out/plots/closure.png").write_text(mine.setdefault("out/plots/closure.png", "edited"))
    cli(*TOY, "--seed", "1", "--force", "--no-report", "-o", "out")
    assert {name: Path(name).read_text() for name in mine} == mine
    assert {path.name for path in Path("out/plots").iterdir()} == {"response.pdf", "closure.png"}
    Path("out/summary.json").write_text("{}")
    assert "is not from jetcal" in cli(*TOY, "--force", "-o", "out", status=2).err


def test_a_second_run_is_kept_out_until_the_first_is_killed(cli):
    with subprocess.Popen(
        [*COMMAND, "toy", "--jets", "1e11", "-o", "out"], stderr=subprocess.PIPE
    ) as slow:
        assert slow.stderr.readline()
        try:
            assert (
                "another jetcal run is writing" in cli(*TOY, "--force", "-o", "out", status=2).err
            )
        finally:
            slow.kill()
    cli(*TOY, "--force", "--no-report", "-o", "out")
    assert not Path("out/.jetcal-lock").exists()


def test_a_closed_pipe_does_not_cost_the_results(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [*COMMAND, *TOY, "--no-report", "-o", tmp_path], stdout=writer, stderr=writer
    )
    os.close(writer)
    assert (done.returncode, (tmp_path / "summary.json").exists()) == (0, True)


def outcomes_of_damage(path, read, places=60):
    """Zero 64 bytes at many places, and cut the file short. Any other exception fails the test."""
    whole, wanted = path.read_bytes(), read(path)
    starts = np.linspace(0, len(whole) - 64, places).astype(int)
    for data in [
        *(whole[:k] + bytes(64) + whole[k + 64 :] for k in starts),
        whole[: len(whole) // 2],
    ]:
        (copy := path.with_name(f"damaged{path.suffix}")).write_bytes(data)
        try:
            yield "same" if np.array_equal(read(copy), wanted) else "wrong"
        except jetcal.JetcalError as error:
            words = ("damaged", "truncated", "is not a ROOT")
            yield (
                "said"
                if any(word in str(error).replace(str(copy), "") for word in words)
                else str(error)
            )


def derived(path):
    return quietly(jetcal.derive_files, path).calibrations["median"].apply([30.0, 300.0], eta=0)


def test_damage_to_a_stored_file_is_seen(cli):
    cli("fill", EXAMPLE, "-o", "shard.root")
    cli("skim", EXAMPLE, "-o", "skim.root")
    cli("derive", "shard.root", "--no-report", "-o", "out")
    for name in ("shard.root", "skim.root"):
        assert set(outcomes_of_damage(Path(name), derived)) - {"same"} == {"said"}
    stored = json.loads((path := Path("out/calibration_median.json")).read_text())
    Path("tidy.json").write_text(json.dumps(stored, indent=4, sort_keys=True))
    assert jetcal.load("tidy.json").apply(50) == jetcal.load(path).apply(50)
    stored["regions"][0]["f"]["coefficients"][3] *= 1.001
    path.write_text(json.dumps(stored))
    with pytest.raises(jetcal.JetcalError, match="damaged: its checksum does not match"):
        jetcal.load(path)


@pytest.mark.slow
def test_damage_to_a_file_with_no_checksum_gives_no_wrong_number(tmp_path):
    for source in (ROOT / "tests/stored/histograms_v1.root", EXAMPLE):
        assert "wrong" not in set(
            outcomes_of_damage(Path(shutil.copy(source, tmp_path)), derived, 150)
        )


def test_a_fault_in_jetcal_is_not_skipped_as_a_bad_file(monkeypatch):
    monkeypatch.setattr(root_baskets, "_BLOCK_HEADER_BYTES", "not a number")
    with pytest.raises(TypeError):
        jetcal.read_pairs(EXAMPLE, skip_bad_files=True)


WRITERS = {
    "jec.json": ["export", "c.json"],
    "jec.json.gz": ["export", "c.json"],
    "A_B_MC_L2Relative_J.txt": ["export", "c.json"],
    "predicted.csv": ["predict", "--points", "20", "--estimator", "mean", "--force"],
    "events.root": ["simulate", "--events", "10", "--force"],
    "skim.root": ["skim", EXAMPLE, "--force"],
    "shard.root": ["fill", EXAMPLE, "--force"],
}


def edit(path):
    """As a user would: a line more, or in a ROOT file an object."""
    if path.suffix == ".root":
        with uproot.update(path) as file:
            file["mine"] = "a note"
    else:
        path.write_bytes(path.read_bytes() + b"\n")


@pytest.mark.parametrize("name", WRITERS)
def test_an_output_is_replaced_until_it_is_edited(cli, calibration, jets, name):
    for each in (calibration, quietly(jetcal.derive, *jets[:2])):
        each.save("c.json")
        cli(*WRITERS[name], "-o", name)
    edit(Path(name))
    edited = Path(name).read_bytes()
    assert "may have been changed" in cli(*WRITERS[name], "-o", name, status=2).err
    assert Path(name).read_bytes() == edited


def test_an_edit_that_keeps_the_size_is_seen(tmp_path):
    for value in (1, 2):
        jetcal.Table({"x": [value]}).save(path := tmp_path / "t.csv")
    path.write_text("x\n7\n")
    with pytest.raises(jetcal.JetcalError, match="replaces only what it wrote"):
        jetcal.Table({"x": [3]}).save(path)


@pytest.mark.parametrize("name", ["calibration_mean.json", "closure.csv", "histograms.root"])
def test_an_edited_result_stops_the_next_study(cli, name):
    cli(*TOY, "--no-report", "-o", "out")
    edit(Path("out", name))
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    assert name in cli(*TOY, "--no-report", "--force", "-o", "out", status=2).err
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


def test_a_result_that_is_edited_during_a_run_is_kept(tmp_path):
    settings = {"jets": 2000, "estimator": "mean", "points": [20, 30], "report": False}
    jetcal.run_toy(output=tmp_path, **settings)
    table = tmp_path / "closure.csv"
    with pytest.warns(jetcal.JetcalWarning, match="is yours and stays"):
        jetcal.run_toy(output=tmp_path, progress=lambda *_: table.write_text("mine"), **settings)
    assert table.read_text() == "mine"


def test_a_calibration_proves_itself_on_any_machine(calibration, tmp_path):
    for source in ROOT.glob("tests/stored/calibration_v2*.json"):
        calibration.save(path := Path(shutil.copy(source, tmp_path)))
    assert path.read_bytes() != source.read_bytes()
    path.write_text(path.read_text().replace('"outside": "raw"', '"outside": "nearest"', 1))
    with pytest.raises(jetcal.JetcalError, match="replaces only what it wrote"):
        calibration.save(path)


def test_tables_are_replaced_with_no_home_to_write_to(tmp_path, monkeypatch):
    (tmp_path / "no_directory").touch()
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "no_directory"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    for value in (10, 20):
        jetcal.Table({"x": [value]}).save(tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "x\n20\n"


def test_a_users_table_is_an_input_whatever_its_header(cli):
    Path("d").mkdir()
    for name, header in {"a": "truth,reco,weight,event", "b": "truth,reco,event,weight"}.items():
        Path(f"d/{name}.csv").write_text(f"{header}\n50,40,1,1\n60,50,1,1\n")
    pairs = jetcal.read_pairs("d")
    assert len(pairs) == 4
    cli("predict", "--points", "20", "--estimator", "mean", "-o", "d/a.csv", status=2)
    pairs.save("d/saved.csv")
    with pytest.warns(jetcal.JetcalWarning, match=r"without saved.csv \(a table\)"):
        assert len(jetcal.read_pairs("d")) == 4
