"""Every way of running gives the numbers that one thread gives."""

import os
import signal
from pathlib import Path

import distributed
import numpy as np
import pytest
from support import ROOT, read_csv

import jetcal
from jetcal.ntuple.formats.root import RootTree

STUDY = {
    "by": "abseta=0,1.3,5.2",
    "estimator": "mean,median,mode",
    "holdout": 0.3,
    "weight": "1 + GenJet_pt / 77",
}
FLAGS = [word for key, value in STUDY.items() for word in (f"--{key}", value)]
TOY = {
    "jets": 300_000,
    "estimator": "mean,mode,peak",
    "method": "exact",
    "points": [20, 24, 30, 40, 50],
}


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(scope="module")
def serial(ntuples):
    return jetcal.derive_files(ntuples, threads=1, **STUDY)


def assert_same_calibrations(calibrations, study):
    y = np.geomspace(1, 5000, 300)
    for name, wanted in study.calibrations.items():
        for eta in (0.5, 2):
            assert calibrations[name].apply(y, eta=eta) == pytest.approx(
                wanted.apply(y, eta=eta), rel=1e-9
            )


def assert_same_table(table, study):
    assert np.array_equal(table["jets"], study.closure["jets"])
    assert table["closure"] == pytest.approx(study.closure["closure"], rel=1e-9)


def assert_same(found, study):
    assert found.cutflow == study.cutflow
    assert_same_table(found.closure, study)
    assert_same_calibrations(found.calibrations, study)


def saved(directory):
    return {
        path.stem.split("_")[1]: jetcal.load(path) for path in Path(directory).glob("cal*.json")
    }


@pytest.mark.slow
def test_threads_and_dask_on_ntuples(ntuples, serial, client):
    assert_same(jetcal.derive_files(ntuples, threads=2, **STUDY), serial)
    assert_same(jetcal.derive_files(ntuples, client=client, **STUDY), serial)
    assert_same(jetcal.derive_files(ntuples, scheduler=client.scheduler.address, **STUDY), serial)


@pytest.mark.slow
def test_threads_dask_and_shards_on_toys(cli, client):
    one = jetcal.run_toy(threads=1, **TOY)
    assert_same(jetcal.run_toy(threads=2, **TOY), one)
    assert_same(jetcal.run_toy(client=client, **TOY), one)
    for shard in (1, 2, 3):
        cli(
            "fill",
            "--model",
            "paper",
            "--jets",
            TOY["jets"],
            "--points",
            "20,24,30,40,50",
            "--shard",
            f"{shard}/3",
            "-o",
            f"s/{shard}.root",
        )
    merged = jetcal.derive_files("s", estimator=TOY["estimator"], method="exact")
    assert merged.cutflow == one.cutflow
    assert_same_calibrations(merged.calibrations, one)


@pytest.mark.slow
def test_workers_start_a_local_cluster(cli, ntuples, serial):
    cli("derive", *ntuples, *FLAGS, "--workers", 2, "--no-report", "-o", "a")
    assert_same_table(read_csv("a/closure.csv"), serial)


@pytest.mark.slow
def test_a_tree_is_opened_once_and_on_a_worker_if_there_is_one(client, ntuples, monkeypatch):
    opened_here, open_tree = [], RootTree.__init__

    def note_and_open(tree, item, *others):
        opened_here.append(Path(item.path))
        open_tree(tree, item, *others)

    monkeypatch.setattr(RootTree, "__init__", note_and_open)
    jetcal.derive_files(ntuples, threads=2)
    assert sorted(opened_here) == ntuples
    opened_here.clear()
    jetcal.derive_files(ntuples, client=client)
    assert opened_here == ntuples[:1]  # The first decides how all are read.


@pytest.mark.slow
def test_a_worker_killed_mid_run_changes_nothing(client):
    settings, killed = {"jets": 4_000_000, "estimator": "mean"}, []

    def kill_once_per_pass(stage, done, total):
        if 0 < done < total and stage in ("sampling", "calibrating") and stage not in killed:
            killed.append(stage)
            os.kill(min(client.run(os.getpid, on_error="ignore").values()), signal.SIGKILL)

    found = jetcal.run_toy(client=client, progress=kill_once_per_pass, **settings)
    assert killed == ["sampling", "calibrating"]
    assert_same(found, jetcal.run_toy(**settings))
    client.wait_for_workers(2)


@pytest.mark.slow
def test_a_calibration_works_inside_a_dask_task(client, calibration):
    assert client.submit(calibration.apply, 50.0, eta=1).result() == calibration.apply(50.0, eta=1)


@pytest.mark.slow
def test_an_error_on_a_worker_reaches_the_user_whole(client, ntuples, tmp_path):
    content = bytearray(ntuples[0].read_bytes())
    content[len(content) // 4 : len(content) // 2] = bytes(len(content) // 2 - len(content) // 4)
    (tmp_path / "holed.root").write_bytes(content)
    with pytest.raises(jetcal.JetcalError, match=r"holed\.root"):
        jetcal.derive_files(tmp_path / "holed.root", client=client)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 5])
def test_shards_by_file_and_by_entry_range(cli, ntuples, serial, count):
    for shard in range(count):
        cli("fill", *ntuples, *FLAGS, "--shard", f"{shard}/{count}", "-o", f"raw/{shard}.root")
    cli("merge", "raw/*.root", "-o", "raw.root")
    assert "carried through" in cli("derive", "raw.root", "--no-report", "-o", "a").out
    assert_same_calibrations(saved("a"), serial)

    paths = [f"a/calibration_{name}.json" for name in serial.calibrations]
    applied = [word for path in paths for word in ("--calibration", path)]
    for shard in range(1, count + 1):
        cli(
            "fill",
            *ntuples,
            *applied,
            "--holdout",
            0.3,
            "--shard",
            f"{shard}/{count}",
            "-o",
            f"cal/{shard}.root",
        )
    cli("merge", "cal", "-o", "cal.root")
    printed = cli("closure", *paths, "cal.root", "--no-report", "-o", "b").out
    assert "held-out" in printed
    assert "carried through" not in printed
    assert_same_table(read_csv("b/closure.csv"), serial)


@pytest.mark.slow
def test_merging_refuses_what_does_not_belong_together(cli, ntuples):
    def fill(name, *words):
        cli("fill", *words, "-o", f"{name}.root")

    def refusal(*names):
        error = cli("merge", *(f"{name}.root" for name in names), "-o", "m.root", status=2).err
        assert not Path("m.root").exists()
        return error

    for shard in range(2):
        fill(shard, ntuples[0], "--shard", f"{shard}/4")
    fill("bins", ntuples[0], "--shard", "2/4", "--bins", "20,50")
    fill("dr", ntuples[0], "--shard", "2/4", "--max-dr", 0.1)
    fill("half", ntuples[0], "--shard", "1/2")
    fill("both", *ntuples[:2])
    fill("second", ntuples[1])
    fill("third", ntuples[2])
    assert "missing shards: 2/4, 3/4" in refusal(0, 1)
    assert "shard 1/4 is given twice" in refusal(0, 1, 1)
    assert "different binnings" in refusal(0, "bins")
    assert "different settings: max_dr is 0.2 and 0.1" in refusal(0, "dr")
    assert "one of 4 shards" in refusal(0, "half")
    assert "counted twice" in refusal("both", "second")
    assert "missing shards" in cli("derive", "0.root", "-o", "a", status=2).err
    assert "cannot change" in cli("derive", "both.root", "--bins", "20,50", "-o", "a", status=2).err
    assert "--force" in cli("fill", ntuples[2], "-o", "both.root", status=2).err

    cli("merge", "0.root", "1.root", "--allow-missing", "-o", "part.root")
    assert "missing shards: 2/4" in cli("derive", "part.root", "--no-report", "-o", "a").out
    assert "missing shards: 2/4" in cli("inspect", "part.root").out
    whole = jetcal.derive_files(["both.root", "third.root"])
    assert_same_calibrations(whole.calibrations, jetcal.derive_files(ntuples))


SCAN = "jets = 5000\npoints = [20, 40]\nestimator = 'mean'\n[grid]\nsigma = [5, 9.8]\nseed = {}\n"


@pytest.mark.slow
def test_a_scan_combines_its_points_and_does_not_repeat_them(cli, client):
    Path("scan.toml").write_text(SCAN.format([0, 1]))
    cli("scan", "scan.toml", "--no-report", "-o", "a")
    stamps = {path: path.stat().st_mtime_ns for path in Path("a/points").iterdir()}
    Path("scan.toml").write_text(SCAN.format(list(range(40))))
    table = jetcal.scan("scan.toml", "a", client=client)
    assert len(stamps) == 4
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in stamps.items())
    alone = jetcal.run_toy(jets=5000, points=[20, 40], estimator="mean", sigma=9.8, seed=7)
    assert table.where(sigma=9.8, seed=7)["closure"] == pytest.approx(
        alone.closure["closure"], rel=1e-9
    )

    seeds = read_csv("a/seeds.csv")
    assert list(seeds["seeds"]) == [40] * 4
    predicted = table.where(sigma=9.8, x=20)["closure_exact"].mean() - 1
    assert seeds["closure_bias"][2] == pytest.approx(
        predicted, abs=4 * seeds["closure_bias_error"][2]
    )
    for column in ("closure_coverage", "response_coverage"):
        assert seeds[column].mean() == pytest.approx(0.683, abs=4 * np.sqrt(0.22 / 80))
    assert {path.stem for path in Path("a/plots").iterdir()} == {
        "closure_mean",
        "non_closure_mean",
        "coverage_mean",
    }


def test_a_scan_checks_every_point_first_and_survives_one_that_fails(cli):
    Path("scan.toml").write_text("estimator = 'mean'\n[grid]\njets = [2000, -1]")
    assert '{"jets": -1}' in cli("scan", "scan.toml", "-o", "a", status=2).err
    assert not Path("a").exists()
    Path("scan.toml").write_text("estimator = 'peak'\n[grid]\njets = [2, 2000]")
    assert (
        "1 of 2 points failed" in cli("scan", "scan.toml", "--no-report", "-o", "a", status=2).err
    )
    assert set(read_csv("a/scan.csv")["jets"]) == {2000}


def test_a_scan_over_ntuple_settings(cli, ntuples):
    Path("scan.toml").write_text(
        f"command = 'derive'\nfiles = '{ntuples[0]}'\n"
        "bins = [20, 3000]\n[grid]\nmax_dr = [0.02, 0.2]"
    )
    narrow, wide = jetcal.scan("scan.toml", "a", report=False)["efficiency"]
    assert (narrow, wide) == pytest.approx((0.98 * (1 - np.exp(-0.5)), 0.98), abs=0.01)


@pytest.mark.slow
def test_the_example_scans(tmp_path):
    table = jetcal.scan(ROOT / "data/scans/pileup.toml", tmp_path / "a")
    at_20 = table.where(sigma=9.8, x=20, estimator="mode")
    miss = dict(zip(at_20["method"], np.abs(at_20["closure"] - 1), strict=True))
    assert miss["plain"] == pytest.approx(0.049, abs=0.004)
    assert miss["exact"] < 0.004
    # Three parameters, fitted where the errors are smallest, leave a little at the lowest point.
    assert miss["corrected"] < miss["plain"] / 4
    table = jetcal.scan(ROOT / "data/scans/core_window.toml", tmp_path / "b")
    assert table.where(sigma=7, core_window=1, x=20)["closure"] == pytest.approx(
        [1.0548], abs=0.004
    )
