"""Runs passes on threads or on Dask, with progress and checkpoints."""

import itertools
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from jetcal.base.progress import Progress, no_progress
from jetcal.config.execution import Execution
from jetcal.execution import cluster
from jetcal.execution.blas import single_threaded_blas
from jetcal.execution.checkpoints import Checkpoints
from jetcal.execution.cpus import allowed_cpus
from jetcal.execution.job import Job, Task, Total
from jetcal.execution.threads import run_on_threads


@dataclass(frozen=True)
class Engine:
    """Runs on the Dask `client` if there is one, and else on `threads` threads."""

    threads: int = 1
    client: Any = None
    progress: Progress = no_progress
    checkpoints: Checkpoints | None = None
    started: float = field(default_factory=time.monotonic)

    def run(self, stage: str, job: Job[Total], tasks: Sequence[Task]) -> Total:
        """One pass: the sums of all tasks. Each pass of a study needs its own name `stage`."""
        total = job.empty()
        restored = self.checkpoints.restore(stage, total) if self.checkpoints else 0
        entries = [0, *itertools.accumulate(task.entries for task in tasks)]
        self.progress(stage, entries[restored], entries[-1])
        if self.client is None:
            counts = run_on_threads(job, tasks[restored:], total, self.threads)
        else:
            counts = cluster.run_on_cluster(job, tasks[restored:], total, self.client)
        last_saved = time.monotonic()
        for count in counts:
            done = restored + count
            self.progress(stage, entries[done], entries[-1])
            # Once a study has run for a while, every finished pass is saved, however short it was.
            since = self.started if done == len(tasks) else last_saved
            if self.checkpoints and time.monotonic() - since >= self.checkpoints.seconds:
                self.checkpoints.save(stage, total, done)
                last_saved = time.monotonic()
        return total


@contextmanager
def start_engine(
    execution: Execution,
    client: Any = None,
    progress: Progress | None = None,
    checkpoints: Checkpoints | None = None,
) -> Iterator[Engine]:
    with ExitStack() as stack:
        stack.enter_context(single_threaded_blas())
        if client is None and (execution.workers or execution.scheduler):
            client = stack.enter_context(cluster.connect(execution))
        threads = execution.threads or allowed_cpus()
        yield Engine(threads, client, progress or no_progress, checkpoints)
