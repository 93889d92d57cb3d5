"""What a user waits for: whole studies with a cold and a warm cache, and Ctrl-C."""

import signal
import subprocess
import time

from benchmarks.harness import JETCAL, Row, run_jetcal, within_memory


def _study(stage, finished):
    stages = ", ".join(f"{name} {seconds:.1f}" for name, seconds in finished.stages.items())
    summary = f"{finished.seconds:.1f} s, {finished.megabytes:.0f} MB"
    return Row(stage, summary, f"({stages})", details=vars(finished))


def _stopping(context):
    command = [*JETCAL, "toy", "--jets", "1e10", "-o", str(context.scratch / "stopped")]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        process.stderr.readline()
        time.sleep(context.size(3, 0))
        start = time.perf_counter()
        process.send_signal(signal.SIGTERM)
        process.communicate()
    return Row("stopping on SIGTERM", f"{time.perf_counter() - start:.2f} s")


def run(context):
    events = context.size(1_000_000, 5000)
    studies = {
        "toy": ["toy", *context.size([], ["--jets", 2000, "--no-report"])],
        f"derive in 82 eta bins, {events:,} events": [
            *("derive", context.simulated(events), "--by", "eta=cms"),
            *context.size([], ["--no-report"]),
        ],
    }
    for number, (name, words) in enumerate(studies.items()):
        cache = context.size({"NUMBA_CACHE_DIR": str(context.scratch / f"cache_{number}")}, {})
        for state in context.size(("cold", "warm"), ("warm",)):
            finished = run_jetcal(*words, "-o", context.scratch / f"study_{number}", **cache)
            yield _study(f"{name}, {state} cache", finished)
    yield within_memory("the peak memory of that", vars(finished), 600)
    yield _stopping(context)
