"""Runs passes on threads or on Dask, with progress and checkpoints."""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from jetcal.study import cluster
from jetcal.study.cpus import allowed_cpus
from jetcal.study.histogram_file import HistogramFile
from jetcal.study.jobs import Job, Task
from jetcal.study.settings import Execution
from jetcal.study.tally import Tally
from jetcal.study.threads import run_on_threads

Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, the work done in it and its total."""


def no_progress(stage: str, done: int, total: int) -> None:
    pass


@dataclass(frozen=True)
class Checkpoints:
    """Files named `prefix`-STAGE.root, each a tally of a pass's first tasks."""

    prefix: Path
    resume: bool
    seconds: float

    def path(self, stage: str) -> Path:
        return Path(f"{self.prefix}-{stage.replace(' ', '-')}.root")


@dataclass(frozen=True)
class Engine:
    threads: int = 1
    client: Any = None
    progress: Progress = no_progress
    checkpoints: Checkpoints | None = None

    def run(self, stage: str, job: Job, tasks: Sequence[Task]) -> Tally:
        """The tally of all tasks, going on from a checkpoint where that was asked for."""
        saved = self.checkpoints and self.checkpoints.path(stage)
        if self.checkpoints and self.checkpoints.resume and saved and saved.exists():
            stored = HistogramFile.read(saved)
            tally, skipped = stored.tally(), stored.record["tasks"]
        else:
            tally, skipped = job.empty_tally(), 0
        entries = [0, *itertools.accumulate(task.entries for task in tasks)]
        self.progress(stage, entries[skipped], entries[-1])
        if self.client is None:
            steps = run_on_threads(job, tasks[skipped:], tally, self.threads)
        else:
            steps = cluster.run_on_cluster(job, tasks[skipped:], tally, self.client)
        last_saved = time.monotonic()
        for step in steps:
            done = skipped + step
            self.progress(stage, entries[done], entries[-1])
            if self.checkpoints and saved:
                due = time.monotonic() - last_saved >= self.checkpoints.seconds
                if due or (done == len(tasks) and saved.exists()):
                    HistogramFile(tally.binning, tally.pack(), {"tasks": done}).write(saved)
                    last_saved = time.monotonic()
        return tally


@contextmanager
def start_engine(
    execution: Execution,
    client: Any = None,
    progress: Progress | None = None,
    checkpoints: Checkpoints | None = None,
) -> Iterator[Engine]:
    with ExitStack() as stack:
        # The matrices here are small: BLAS threads would only fight ours for the CPUs.
        stack.enter_context(threadpool_limits(1, user_api="blas"))
        if client is None and (execution.workers or execution.scheduler):
            client = stack.enter_context(cluster.connect(execution))
        threads = execution.threads or allowed_cpus()
        yield Engine(threads, client, progress or no_progress, checkpoints)
