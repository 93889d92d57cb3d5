"""Real processes that are killed, stopped, or given nowhere to write."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import jetcal
from jetcal.execution.threads import allowed_cpus

JETCAL = [sys.executable, "-m", "jetcal"]
SMALL = ["toy", "--jets", "5000", "--estimator", "mean", "--no-report"]


def start(*words, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*JETCAL, *map(str, words)], **pipes, **options)


def contents(directory):
    return {path.name: path.read_bytes() for path in Path(directory).rglob("*") if path.is_file()}


def wait_for(process, directory, pattern):
    while not any(Path(directory).glob(pattern)):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)


def check_resume(cli, words, moments):
    cli(*words, "-o", "whole")
    for number, pattern in enumerate(moments):
        with start(*words, "--checkpoint-every", 0, "-o", number) as process:
            wait_for(process, str(number), pattern)
            process.kill()
        assert not Path(f"{number}/summary.json").exists()
        assert "unfinished run" in cli(*words, "--seed", 9, "-o", number, status=2).err
        first_line = cli(*words, "--resume", "-o", number).err.splitlines()[0]
        assert " 0 of " not in first_line
        found, wanted = contents(str(number)), contents("whole")
        assert found.keys() == wanted.keys()
        assert all(
            found[name] == wanted[name]
            for name in found
            if name[0] != "." and name != "histograms.root"
        )


@pytest.mark.slow
def test_kill_and_resume_a_toy(cli):
    words = ["toy", "--jets", "3e6", "--points", "20,30", "--estimator", "mean", "--no-report"]
    check_resume(cli, words, ["*/[!.]*-sampling.npz", "*/[!.]*-calibrating.npz", ".partial-*/*"])


@pytest.mark.slow
def test_kill_and_resume_ntuples(cli, ntuples):
    words = ["derive", *ntuples, "--by", "eta=-5,-2,0,2,5", "--holdout", 0.2, "--no-report"]
    check_resume(cli, words, ["*/[!.]*-reading.npz", "*/[!.]*-calibrating.npz"])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("engine", ["--threads", pytest.param("--workers", marks=pytest.mark.slow)])
def test_a_signal_stops_a_run_that_would_take_hours(tmp_path, number, engine):
    with start("toy", "--jets", "1e10", engine, 2, "-o", tmp_path / "out") as process:
        assert "sampling" in process.stderr.readline()
        process.send_signal(number)
        # This only guards against a hang; benchmarks/ measures how soon it stops.
        error = process.communicate(timeout=120)[1]
    assert process.returncode == 128 + number
    assert "Traceback" not in error
    assert not (tmp_path / "out").exists()


def test_another_runs_results_are_kept_unless_forced(cli):
    cli(*SMALL, "-o", "a")
    Path("a/notes.txt").write_text("mine")
    cli(*SMALL, "-o", "a")
    before = contents("a")
    other = [*SMALL, "--estimator", "peak", "-o", "a"]
    assert "--force" in cli(*other, status=2).err
    assert "is an input" in cli("derive", "a/histograms.root", "--force", "-o", "a", status=2).err
    assert contents("a") == before
    cli("toy", "--jets", 5000, "--estimator", "mode", "--no-report", "--force", "-o", "a")
    assert [path.name for path in Path("a").glob("cal*")] == ["calibration_mode.json"]
    assert Path("a/notes.txt").read_text() == "mine"


def test_an_unwritable_directory_is_refused_before_any_work(cli):
    Path("file").touch()
    for directory in ("file/out", "/proc/jetcal"):
        assert cli("toy", "-o", directory, status=2).err.startswith(
            f"Error: cannot write in {directory}"
        )


def test_a_write_that_fails_spoils_no_earlier_result(cli):
    """A limit on file size fails a write part way, as a full disk does."""
    cli(*SMALL, "-o", "a")
    before = contents("a")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    with start(*SMALL, "--seed", 1, "--force", "-o", "a", preexec_fn=limit) as process:
        error = process.communicate()[1]
    assert process.returncode == 2
    assert error.splitlines()[-1] == "Error: cannot write the results in a: File too large"
    assert contents("a") == before


@pytest.mark.slow
def test_a_read_only_installation_with_no_home(tmp_path):
    package = tmp_path / "site/jetcal"
    shutil.copytree(
        Path(jetcal.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    # Files in the way make these unwritable even for root.
    for directory in (package / "kernels", package / "ntuple"):
        (directory / "__pycache__").touch()
    (tmp_path / "model.toml").write_text("response = 'paper'\nresolution = 7")
    nowhere = str(tmp_path / "model.toml/nowhere")
    environment = {"PYTHONPATH": str(package.parent), "TMPDIR": str(tmp_path), "LANG": "C"}
    environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"), nowhere)
    words = [*SMALL[:-1], "--model", "model.toml", "-o", "out"]
    with start(*words, env=environment, cwd=tmp_path) as process:
        error = process.communicate()[1]
    assert process.returncode == 0, error
    assert (tmp_path / "out/report.html").exists()
    assert list(tmp_path.glob("jetcal-numba-*/*/*.nbi"))


def test_threads_follow_the_cpus_that_are_allowed(monkeypatch, tmp_path):
    for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS", "NSLOTS"):
        monkeypatch.delenv(name, raising=False)
    every = os.sched_getaffinity(0)
    (tmp_path / "cpu.max").write_text("max 100000\n")
    assert allowed_cpus(tmp_path) == len(every)
    os.sched_setaffinity(0, {min(every)})
    try:
        assert allowed_cpus(tmp_path) == 1
    finally:
        os.sched_setaffinity(0, every)
    with monkeypatch.context() as batch:
        batch.setenv("SLURM_CPUS_PER_TASK", "1")
        assert allowed_cpus(tmp_path) == 1
    (tmp_path / "cpu.max").write_text("50000 100000\n")
    assert allowed_cpus(tmp_path) == 1
