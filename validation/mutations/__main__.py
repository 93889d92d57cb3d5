"""Plants seeded random bugs in copies of the checkout, and runs the tests that cover each."""

import argparse
import os
import queue
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from validation.mutations.bugs import draw_bugs
from validation.mutations.covering import REFERENCE, Covering

ROOT = Path(__file__).resolve().parents[2]
SOURCE = ROOT / "src" / "jetcal"
COVERAGE = ROOT / ".coverage"
DURATIONS = ROOT / ".coverage-tests.xml"

_PYTEST = [sys.executable, "-m", "pytest", "-q", "-m", "not services"]
# Beyond thrice its budget, a run may take this long to compile and to run the reference studies.
# After that it is taken to hang.
_FURTHER_SECONDS = 600


def measure_coverage():
    options = ["-n", "auto", "--dist=worksteal", "--cov", "--cov-context=test", "--cov-report="]
    subprocess.run([*_PYTEST, *options, f"--junitxml={DURATIONS}"], cwd=ROOT, check=True)


def copy_checkout(directory):
    """With the compiled kernels, and beside the real samples if there are any."""
    copy = directory / "checkout"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "site"))
    (directory / "shared").symlink_to(ROOT.parent / "shared")
    return copy


def first_failure(copy, tests, seconds, **environment):
    """The first test that fails, or None."""
    (copy / "chosen.txt").write_text("\n".join(tests), encoding="utf-8")
    process = subprocess.Popen(
        [*_PYTEST, "--exitfirst", "--tb=no", "-rfE", "@chosen.txt"],
        cwd=copy,
        env=os.environ | environment | {"PYTHONPATH": str(copy / "src")},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        start_new_session=True,
    )
    try:
        printed = process.communicate(timeout=seconds)[0]
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        return "a test that hangs"
    if failure := re.search(r"^(FAILED|ERROR) (.*)", printed, re.MULTILINE):
        named = (test for test in tests if f"{failure[2]} ".startswith(f"{test} "))
        return next(named, f"the import of {failure[2]}")
    if process.returncode < 0 or "while loading conftest" in printed:
        return "a crash"
    if process.returncode:
        raise RuntimeError(f"pytest could not run the tests:\n{printed}")
    return None


def catch(bug, tests, copy, seconds):
    """What caught the bug, or None."""
    planted = copy / bug.path.relative_to(ROOT)
    environment = {"PYTHONDONTWRITEBYTECODE": "1"}
    with tempfile.TemporaryDirectory() as cache:
        if bug.path.parent.name == "kernels":
            environment["NUMBA_CACHE_DIR"] = cache
        planted.write_text(bug.source(), encoding="utf-8")
        try:
            return first_failure(copy, tests, seconds, **environment)
        finally:
            shutil.copy2(bug.path, planted)


def parse_options():
    parser = argparse.ArgumentParser(prog="scripts/mutate", description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=[SOURCE], help="files or folders")
    parser.add_argument("--count", type=int, default=100, help="of bugs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of bugs to try again")
    parser.add_argument("--budget", type=float, default=120, help="seconds of tests for each bug")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--reuse", action="store_true", help="the coverage of the last run")
    return parser.parse_args()


def main():
    options = parse_options()
    files = [f for p in options.paths for f in (p.rglob("*.py") if p.is_dir() else [p])]
    bugs = draw_bugs([file.resolve() for file in files], options.count, options.seed)
    numbers = options.only or range(len(bugs))
    if not options.reuse:
        measure_coverage()
    covering = Covering(COVERAGE, DURATIONS)
    seconds = 3 * options.budget + _FURTHER_SECONDS
    idle_copies = queue.Queue()

    def try_bug(number, tests):
        copy = idle_copies.get()
        try:
            catcher = catch(bugs[number], tests, copy, seconds) if tests else None
        finally:
            idle_copies.put(copy)
        bug = bugs[number]
        outcome = f"caught by {catcher:.130}" if catcher else f"MISSED by {len(tests)} tests"
        place = f"{bug.path.relative_to(SOURCE)}:{bug.line}"
        print(f"{number} {place}: {bug.before:.70} -> {bug.after:.70}\n    {outcome}", flush=True)
        return catcher

    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(options.jobs) as pool:
        for job in range(options.jobs):
            copy = copy_checkout(Path(scratch) / str(job))
            idle_copies.put(copy)
        if failure := first_failure(copy, ["tests/calibration/test_apply.py"], seconds):
            sys.exit(f"with no bug at all, {failure} fails")
        runs = [
            pool.submit(try_bug, number, covering.tests_for(bugs[number], options.budget))
            for number in numbers
        ]
        catchers = [catcher for run in runs if (catcher := run.result())]
        # A test that fails anyway would seem to catch every bug.
        tests = sorted({catcher for catcher in catchers if catcher.startswith("tests/")})
        if tests and (failure := first_failure(copy, tests, None)):
            sys.exit(f"with no bug at all, {failure} fails")
    by_reference = sum(catcher.startswith(REFERENCE) for catcher in catchers)
    print(
        f"{len(catchers)} of {len(runs)} bugs were caught, {by_reference} of them only by the "
        "reference results. Some of the others may change nothing."
    )


if __name__ == "__main__":
    main()
