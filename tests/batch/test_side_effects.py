"""A study leaves the user's process as it found it."""

import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support import ROOT
from threadpoolctl import threadpool_info

import jetcal

SMALL = {"jets": 2000, "estimator": "mean", "points": [20, 30]}


def run_python(code, **options):
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_reading_a_file_leaves_uproots_decompressor_alone():
    code = f"""
import uproot
def libraries():
    return uproot.compression._decompress_ZLIB.library, uproot.ZLIB.library
before = libraries()
import jetcal
jetcal.read_pairs({str(ROOT / "data/example.root")!r})
assert libraries() == before
"""
    run_python(code)


def test_a_study_leaves_no_histogram_for_the_garbage_collector():
    """In a scan they would pile up, since it counts objects and not their size."""
    code = f"""
import gc, jetcal
from jetcal.response.histogram import ResponseHistogram
gc.disable()
jetcal.derive_files({str(ROOT / "data/example.root")!r})
print(sum(type(each) is ResponseHistogram for each in gc.get_objects()))
"""
    assert run_python(code) == "0\n"


def test_a_local_cluster_leaves_the_environment_alone(monkeypatch):
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "MALLOC_TRIM_THRESHOLD_", "PYTHONHASHSEED"):
        monkeypatch.delenv(name, raising=False)
    before, during = dict(os.environ), []
    jetcal.run_toy(**SMALL, workers=1, progress=lambda *_: during.append(dict(os.environ)))
    assert during[0] == dict(os.environ) == before


def test_overlapping_studies_give_blas_its_threads_back():
    """The first study starts, then the second, and the first ends while the second still runs."""

    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    jetcal.run_toy(**SMALL)  # Loads every BLAS.
    first_runs, second_runs, seen = threading.Event(), threading.Event(), set()

    def first_waits(*_):
        first_runs.set()
        assert second_runs.wait(300)

    def second_waits(*_):
        second_runs.set()
        first.result()
        seen.update(blas_threads())

    if (before := blas_threads()) == {1}:
        pytest.skip("BLAS has only one thread here")
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(jetcal.run_toy, **SMALL, progress=first_waits)
        assert first_runs.wait(300)
        jetcal.run_toy(**SMALL, progress=second_waits)
        assert (seen, blas_threads()) == ({1}, before)


@pytest.mark.slow
def test_editing_a_helper_of_a_kernel_compiles_it_again(tmp_path):
    package, ignored = tmp_path / "jetcal", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(jetcal.__file__).parent, package, ignore=ignored)
    code = """
import numpy as np
from jetcal.kernels.piecewise import evaluate
terms, out = np.zeros((3, 6)), np.zeros(1)
terms[:, 0] = 10, 20, 30
evaluate(np.array([0.0, 1.0]), np.zeros(3), terms, np.array([0.5]), out)
print(out[0])
"""
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    environment.pop("NUMBA_CACHE_DIR", None)
    assert run_python(code, env=environment) == "20.0\n"
    assert list(package.glob("kernels/__pycache__/*.nbi"))
    helper = package / "kernels/locate.py"
    helper.write_text(helper.read_text().replace("return low", "return low + 1"))
    assert run_python(code, env=environment) == "30.0\n"


class Interrupted(Exception):
    pass


@pytest.mark.parametrize("flaw", ["is from jetcal 0.9", "is damaged"])
def test_a_checkpoint_of_another_version_or_a_damaged_one_is_not_used(tmp_path, flaw):
    def interrupt(stage, done, total):
        if stage == "calibrating":
            raise Interrupted

    with pytest.raises(Interrupted):
        jetcal.run_toy(**SMALL, output=tmp_path, checkpoint_every=0, progress=interrupt)
    (path,) = tmp_path.glob(".*/*.npz")
    with np.load(path) as stored:
        arrays = {**stored, "version": "0.9", "fit/contents": 2 * stored["fit/contents"]}
    np.savez(path, **arrays)
    if flaw == "is damaged":
        path.write_bytes(path.read_bytes()[:5000])
    with pytest.warns(jetcal.JetcalWarning, match=f"{flaw}.*starts again"):
        resumed = jetcal.run_toy(**SMALL, output=tmp_path, resume=True, report=False)
    assert repr(resumed.calibrations) == repr(jetcal.run_toy(**SMALL).calibrations)
