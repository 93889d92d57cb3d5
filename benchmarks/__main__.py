"""Runs the benchmarks and prints their rows. A missed target is shown, and fails nothing."""

import argparse
import compileall
import importlib
import json
import platform
import resource
import sys
import tempfile
from contextlib import suppress
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from threadpoolctl import threadpool_limits

import jetcal
from benchmarks.harness import Context
from jetcal.execution.threads import allowed_cpus

SUITES = (
    "sampling",
    "applying",
    "matching",
    "fitting",
    "distribution",
    "features",
    "chains",
    "reading",
    "waiting",
    "scaling",
)
PACKAGES = (
    "numpy",
    "numba",
    "scipy",
    "boost-histogram",
    "uproot",
    "awkward",
    "correctionlib",
    "root",
    "scikit-learn",
)


def hardware():
    found = {
        "processor": platform.machine(),
        "cpus": allowed_cpus(),
        "python": platform.python_version(),
    }
    with suppress(OSError, IndexError):
        found["processor"] = (
            Path("/proc/cpuinfo").read_text().split("model name")[1].split("\n")[0].strip("\t :")
        )
    for package in PACKAGES:
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found


def describe(row):
    verdict = "" if row.ratio is None else f"{row.ratio:.3g}×"
    if row.target is not None:
        verdict += f" (target {row.target:g}×{'' if row.ratio >= row.target else ', MISSED'})"
    return f"{row.stage:50} {row.jetcal:17} {row.peer:48} {verdict}".rstrip()


def main():
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("--only", action="append", choices=SUITES, help="repeatable")
    parser.add_argument(
        "--size", choices=("full", "tiny"), default="full", help="tiny only checks that all runs"
    )
    parser.add_argument("--json", type=Path, help="also write the results here")
    parser.add_argument("--inputs", type=Path, help="keep the simulated ntuples here for next time")
    options = parser.parse_args()
    # pip has done this for the peers, and does it for jetcal unless it runs from a checkout.
    compileall.compile_dir(Path(jetcal.__file__).parent, quiet=1)
    machine, rows = hardware(), []
    print(", ".join(f"{name} {value}" for name, value in machine.items()))
    with tempfile.TemporaryDirectory() as temporary, threadpool_limits(1, user_api="blas"):
        context = Context(
            options.size == "tiny", Path(temporary), options.inputs or Path(temporary)
        )
        context.inputs.mkdir(parents=True, exist_ok=True)
        for suite in options.only or SUITES:
            for row in importlib.import_module(f"benchmarks.{suite}").run(context):
                # A tiny run checks the answers, and its times are mostly those of compiling.
                print(f"{row.stage}: ran" if context.tiny else describe(row), flush=True)
                rows.append(asdict(row))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024 ** (
        1 + (sys.platform == "darwin")
    )
    print(f"Peak memory of the races, peers included: {peak:.0f} MB")
    if options.json:
        results = {"hardware": machine, "size": options.size, "peak_megabytes": peak, "rows": rows}
        options.json.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
