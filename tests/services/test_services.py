"""Remote files and a batch system, with the servers that `scripts/test-services` starts."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import uproot
from faulty_http import SECRET
from support import ROOT, quietly

import jetcal

pytestmark = [
    pytest.mark.services,
    pytest.mark.skipif("HTTP_URL" not in os.environ, reason="run scripts/test-services"),
]

HTTP, XROOTD = os.environ.get("HTTP_URL"), os.environ.get("XROOTD_URL")
RAW = np.geomspace(20, 1000, 20)


def calibrated(files, **options):
    return quietly(jetcal.derive_files, files, **options).calibrations["median"].apply(RAW)


@pytest.fixture(scope="module")
def served(ntuples):
    directory = Path(os.environ["SERVED_DIRECTORY"])
    for path in ntuples:
        shutil.copy(path, directory)
    return directory


@pytest.fixture(scope="module")
def wanted(served):
    return calibrated(served / "events_*.root")


@pytest.mark.parametrize("place", ["ok", "busy-1", "busy-4", "drop-2", "drop-5", "xrootd"])
def test_a_glob_of_urls_gives_the_local_result_despite_a_passing_fault(served, wanted, place):
    base = XROOTD if place == "xrootd" else f"{HTTP}/{place}"
    assert np.array_equal(calibrated(f"{base}/events_*.root:Events"), wanted)


@pytest.mark.parametrize("base", [f"{HTTP}/ok", XROOTD], ids=["http", "xrootd"])
def test_histogram_files_tables_and_workers_take_urls(served, wanted, base, cli):
    for shard in range(2):
        words = ["--shard", f"{shard}/2", "-o", served / f"shard{shard}.root", "--force"]
        cli("fill", f"{base}/events_{{0..2}}.root", *words)
    cli("merge", f"{base}/shard*.root", "-o", "merged.root")
    for files in ("merged.root", f"{base}/shard*.root"):
        assert calibrated(files) == pytest.approx(wanted, rel=1e-9)
    assert calibrated(f"{base}/events_*.root", workers=2) == pytest.approx(wanted, rel=1e-9)
    pairs = jetcal.read_pairs(served / "events_0.root")
    np.savez(served / "pairs.npz", **pairs)
    assert np.array_equal(jetcal.read_pairs(f"{base}/pairs.npz")["reco"], pairs["reco"])


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        (f"{HTTP}/token/events_0.root", "403 Forbidden: access is denied"),
        (f"{HTTP}/ok/absent.root", "no such file"),
        (f"{HTTP}/plain/events_0.root", "does not send parts of a file"),
        (f"{HTTP}/dead-4/events_0.root", "gave up after several tries"),
        (f"{HTTP}/silent/events_0.root", "no answer within 1 s"),
        (f"{HTTP}/ok/nothing*.root", "no file matches"),
        (f"{XROOTD}/absent.root", "no such file"),
    ],
    ids=range(7),
)
def test_a_lasting_fault_is_named(served, url, cause, monkeypatch):
    monkeypatch.setenv("JETCAL_TIMEOUT", "1")
    with pytest.raises(jetcal.JetcalError, match=cause):
        jetcal.derive_files(url)


def test_a_demand_for_tls_is_not_dropped(served):
    """The server of these tests offers none."""
    with pytest.raises(jetcal.JetcalError, match="TLS"):
        jetcal.read_pairs(XROOTD.replace("root://", "roots://") + "/events_0.root")


@pytest.mark.parametrize("base", [f"{HTTP}/ok", XROOTD], ids=["http", "xrootd"])
def test_a_file_that_was_replaced_between_runs_is_read_anew(served, base):
    for size in (10, 20_000):
        np.savez(served / "new.npz", truth=np.arange(1.0, size + 1), reco=np.ones(size))
        (served / "new.npz").replace(served / "changing.npz")
        assert len(jetcal.read_pairs(f"{base}/changing.npz")) == size


def test_a_pattern_with_a_token(served, wanted):
    assert np.array_equal(calibrated(f"{HTTP}/token/events_*.root?token={SECRET}"), wanted)


def contents_of(path):
    if path.suffix != ".root":
        return path.read_bytes()
    with uproot.open(path) as file:
        return " ".join(file.values(filter_classname="TObjString")).encode()


def test_credentials_reach_no_output_and_no_message(served, cli):
    host = HTTP.removeprefix("http://")
    url, missing = (
        f"http://me:{SECRET}@{host}/token/{n}.root?token={SECRET}" for n in ("events_0", "gone")
    )
    Path("in").mkdir()
    Path("in/list.txt").write_text(f"{url}#Events 2\n{missing}\n")
    Path("in/scan.toml").write_text(f'command = "derive"\nfiles = ["{url}"]\ngrid.seed = [1]')
    printed = [
        cli("derive", "in/list.txt", "--skip-bad-files", "-o", "out/study"),
        cli("derive", missing, "-o", "out/failed", status=2),
        cli("inspect", url),
        cli("skim", url, "--friend", f"{url}#Events", "-o", "out/skim.root"),
        cli("fill", url, "-o", "out/shard.root"),
        cli("apply", "out/study/calibration_median.json", url, "-o", "out/friends"),
        cli("scan", "in/scan.toml", "--no-report", "-o", "out/scan"),
    ]
    assert SECRET not in "".join(each.out + each.err for each in printed)
    files = [path for path in Path("out").rglob("*") if path.is_file()]
    assert [path for path in files if SECRET.encode() in contents_of(path) + bytes(path)] == []
    assert f"{host}/token/events_0.root" in Path("out/study/calibration_median.json").read_text()


@pytest.fixture
def frozen_xrootd(served):
    os.kill(pid := int(os.environ["XROOTD_PID"]), signal.SIGSTOP)
    yield [sys.executable, "-m", "jetcal", "derive", f"{XROOTD}/events_0.root", "-o"]
    os.kill(pid, signal.SIGCONT)


def test_a_dead_xrootd_server_ends_the_run_with_an_error(frozen_xrootd, tmp_path):
    environment = os.environ | {"JETCAL_TIMEOUT": "1"}
    done = subprocess.run(
        [*frozen_xrootd, tmp_path], env=environment, capture_output=True, timeout=120
    )
    assert (done.returncode, b"gave up after several tries" in done.stderr) == (2, True)


def test_a_run_that_waits_for_a_dead_server_stops_on_a_signal(frozen_xrootd, tmp_path):
    environment = os.environ | {"JETCAL_TIMEOUT": "3000"}
    with subprocess.Popen([*frozen_xrootd, tmp_path / "out"], env=environment) as process:
        while "XrdCl" not in Path(f"/proc/{process.pid}/maps").read_text():
            time.sleep(0.1)
        time.sleep(1)
        process.terminate()
        assert process.wait(60) == 128 + signal.SIGTERM
    assert not (tmp_path / "out").exists()


def submit(array):
    command = ["sbatch", "--wait", f"--array={array}", ROOT / "scripts/fill_slurm.sh"]
    return subprocess.run(command, timeout=600, capture_output=True).returncode


def test_a_slurm_array_gives_the_local_result_and_one_shard_can_be_repeated(served, wanted, cli):
    Path("study.toml").write_text(f'files = ["{XROOTD}/events_*.root"]')
    assert submit("1") == 2
    assert not Path("shards").exists()
    assert submit("0-3") == 0
    Path("shards/1.root").unlink()
    assert submit("1") == 0
    assert calibrated("shards") == pytest.approx(wanted, rel=1e-9)


def test_a_dask_cluster_on_slurm_gives_the_local_result(served, wanted, tmp_path):
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    loopback = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    worker = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    options = {
        "scheduler_options": loopback,
        "worker_extra_args": worker,
        "log_directory": str(tmp_path),
    }
    with SLURMCluster(cores=1, memory="2GB", **options) as cluster, Client(cluster) as client:
        cluster.scale(jobs=2)
        found = calibrated(served / "events_*.root", client=client)
    assert found == pytest.approx(wanted, rel=1e-9)
