"""Whole commands on wide files, start-up included, against whole jobs of RDataFrame and coffea."""

import subprocess
import sys
import time
from functools import partial

import uproot

from benchmarks import peer_jobs
from benchmarks.harness import Row, agree, compare, root, run_jetcal
from benchmarks.wide_files import wide_files

BINS = f"log:{peer_jobs.LOW}:{peer_jobs.HIGH}:{peer_jobs.BINS}"


def with_jetcal(directory, threads, output):
    run_jetcal("fill", directory, "--bins", BINS, "--threads", threads, "--force", "-o", output)
    with uproot.open(output) as file:
        return file["raw/bins/w"].array(library="np").sum()


def with_peer(peer, directory, threads):
    command = [sys.executable, peer_jobs.__file__, peer, directory, str(threads)]
    job = subprocess.run(command, capture_output=True, text=True, check=False)
    if job.returncode:
        sys.exit(f"The {peer} job failed:\n{job.stderr}")
    return float(job.stdout.split()[-1])


def whole_fills(context, what, directory, target):
    for threads in context.size((1, 2), (2,)):
        contenders = {
            "jetcal": partial(with_jetcal, directory, threads, context.scratch / "filled.root"),
            "RDataFrame": partial(with_peer, "RDataFrame", directory, threads),
        }
        seconds, weights = context.race(3, **contenders)
        if threads == 2:  # It takes minutes, so it runs once.
            start, weights["coffea"] = time.perf_counter(), with_peer("coffea", directory, threads)
            seconds["coffea"] = time.perf_counter() - start
        # The peers let two truth jets share a reco jet.
        agree(
            "sum of weights", list(weights.values()), weights["jetcal"], 0.004 * weights["jetcal"]
        )
        for peer in list(seconds)[1:]:
            stage = f"fill, {what}, {threads} thread(s)"
            yield compare(
                stage, seconds, peer, "{:.2f} s".format, target if peer == "RDataFrame" else None
            )


def study_for_each_file(context, directory):
    """What one more file adds to a whole study, from the difference between all and a tenth."""
    paths = sorted(directory.glob("*.root"))
    few, options = paths[: max(len(paths) // 10, 1)], ["--threads", 1, "--no-report", "--force"]

    def opening():
        with uproot.open(paths[0]) as file:
            return file["Events"].num_entries

    seconds, _ = context.race(
        3,
        all=lambda: run_jetcal("derive", *paths, *options, "-o", context.scratch / "study"),
        few=lambda: run_jetcal("derive", *few, *options, "-o", context.scratch / "study"),
        opening=opening,
    )
    each = max(seconds["all"] - seconds["few"], 1e-6) / (len(paths) - len(few))
    times = {"jetcal": each, "opening it with uproot": seconds["opening"]}
    return compare(
        "a whole study, for each file", times, "opening it with uproot", "{:.3f} s".format, 1 / 0.15
    )


def memory_of_many_files(context, directory):
    """One thread opens every file in the one process, so all that is left of them shows."""
    paths = sorted(directory.glob("*.root"))
    options = ["--threads", 1, "--force", "-o", context.scratch / "filled.root"]
    one, all_of_them = (run_jetcal("fill", *own, *options).megabytes for own in (paths[:1], paths))
    return Row(
        f"fill, peak memory of {len(paths)} files",
        f"{all_of_them:.0f} MB",
        f"(of one: {one:.0f} MB)",
    )


def run(context):
    if root() is None:
        return
    (files, events), (large_files, large_events) = context.size(
        ((200, 2000), (8, 100_000)), ((3, 1000), (2, 2000))
    )
    many = wide_files(context, files, events)
    yield from whole_fills(context, f"{files} files of {events:,} events", many, 1.5)
    yield study_for_each_file(context, many)
    yield memory_of_many_files(context, many)
    if not context.tiny:
        large = wide_files(context, large_files, large_events)
        yield from whole_fills(context, f"{large_files} files of {large_events:,} events", large, 2)
