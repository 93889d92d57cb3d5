"""The first run, with nothing in Numba's cache, and the second."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from jetcal.base.progress import COMPILING

# Like Awkward's and Vector's extensions on a busy machine, it takes its time to redefine np.sqrt.
SLOW_EXTENSION = """
import time
import numpy as np
from numba.extending import overload

def init():
    for _ in range(300):
        overload(np.sqrt)(lambda x: None)
        time.sleep(0.01)
"""


@pytest.mark.slow
def test_two_threads_compile_while_a_numba_extension_is_slow_to_load(tmp_path):
    (tmp_path / "slow_extension.py").write_text(SLOW_EXTENSION)
    (info := tmp_path / "slow_extension-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: slow-extension\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[numba_extensions]\ninit = slow_extension:init\n")
    study = (
        "import jetcal; print(len(jetcal.run_toy(jets=1000, estimator='mean', threads=2).closure))"
    )
    paths = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    environment = {**os.environ, "PYTHONPATH": paths, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    run = subprocess.run(
        [sys.executable, "-c", study], env=environment, capture_output=True, text=True
    )
    assert (run.returncode, run.stdout) == (0, "41\n"), run.stderr


@pytest.mark.slow
def test_a_second_fill_loads_its_kernels_without_compiling_or_scipys_slow_parts(tmp_path):
    example = Path(__file__).parents[2] / "data" / "example.root"
    command = [sys.executable, "-X", "importtime", "-m", "jetcal", "fill", example, "--force"]
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (
        subprocess.run(
            [*command, "-o", tmp_path / "filled.root"],
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        ).stderr
        for _ in range(2)
    )
    assert COMPILING in first
    for unwanted in (COMPILING, "scipy.optimize", "scipy.special"):
        assert unwanted not in second


@pytest.mark.slow
def test_a_study_compiles_none_of_the_kernels_again_that_were_compiled_ahead(tmp_path):
    """It would if the types that they were compiled for were not quite those that it passes."""
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def code_files_after(*words):
        command = [sys.executable, "-m", *words]
        subprocess.run(command, env=environment, capture_output=True, check=True)
        return {file.name for file in (tmp_path / "cache").rglob("*.nbc")}

    def modules(names):
        return {name.partition(".")[0] for name in names}

    ahead = code_files_after("jetcal.kernels.precompile")
    later = code_files_after("jetcal", "toy", "--jets=1000", "--no-report", "-o", tmp_path / "out")
    assert modules(ahead) == {"binned", "core_fit", "piecewise"}
    assert modules(later - ahead).isdisjoint(modules(ahead))


def match_with_cache(directory, precision="f8", before="", **environment):
    """Runs one kernel in a new process, checks its result, and returns the warnings."""
    script = f"""{before}
import numpy as np
from jetcal.ntuple.matching import Directions, match_by_distance
eta = np.array([1, 2], "{precision}")
one, other = Directions([0, 2], eta, 0 * eta), Directions([0, 2], 3 - eta, 0 * eta)
assert match_by_distance(one, other).reco_of_truth.tolist() == [1, 0]
"""
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(directory), **environment}
    run = subprocess.run([sys.executable, "-Bc", script], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr
    return run.stderr.decode()


@pytest.mark.slow
def test_a_full_or_damaged_cache_costs_only_time(tmp_path):
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))"
    assert match_with_cache(tmp_path, before=no_room).count("cannot be kept") == 1
    assert not list(tmp_path.rglob("*.nbc*"))
    match_with_cache(tmp_path)
    (code,) = tmp_path.rglob("*.nbc")
    code.write_bytes(code.read_bytes()[:1000])
    assert match_with_cache(tmp_path) == ""
    assert code.stat().st_size > 1000


@pytest.mark.slow
def test_processors_and_signatures_share_no_file_of_the_cache(tmp_path):
    """Each starts from an empty cache, as do jobs that begin at the same moment."""
    match_with_cache(tmp_path / "a")
    match_with_cache(tmp_path / "b", NUMBA_CPU_NAME="generic")
    match_with_cache(tmp_path / "c", precision="f4")
    names = [path.name for path in tmp_path.rglob("*") if path.is_file()]
    assert len(set(names)) == len(names) == 6
