"""Runs passes on threads or on Dask, with progress and checkpoints."""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.base.progress import Progress, no_progress
from jetcal.config.run_options import Execution
from jetcal.execution import cluster
from jetcal.execution.checkpoints import Checkpoints
from jetcal.execution.forks import in_forks, may_fork
from jetcal.execution.job import Job, Task, Total
from jetcal.execution.threads import (
    allowed_cpus,
    map_in_order,
    run_on_threads,
    single_threaded_blas,
)

_WORTH_FORKING = 10


@dataclass(frozen=True)
class Engine:
    """Runs on the Dask `client` if there is one, and else on `threads` threads."""

    threads: int = 1
    client: Any = None
    progress: Progress = no_progress
    checkpoints: Checkpoints | None = None
    started: float = field(default_factory=time.monotonic)

    def map(
        self, stage: str, function: Callable[[Any], Any], items: Sequence[Any]
    ) -> Iterator[Any]:
        """The results in the order of the items, computed in parallel."""
        with ExitStack() as stack:
            if self.client is not None:
                results = cluster.map_in_batches(self.client, function, items)
            elif self.threads > 1 and len(items) >= _WORTH_FORKING and may_fork():
                calls = [partial(function, item) for item in items]
                results = stack.enter_context(in_forks(calls, self.threads))
            else:
                results = map_in_order(function, items, self.threads)
            for done, result in enumerate(results, start=1):
                self.progress(stage, done, len(items))
                yield result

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
) -> Iterator[Engine]:
    if not (progress is None or callable(progress)):
        raise JetcalError(f"progress must be a function, got {type(progress).__name__}")
    if not (client is None or hasattr(client, "nthreads")):
        raise JetcalError(f"client must be a Dask Client, got {type(client).__name__}")
    if client is not None and (execution.workers or execution.scheduler):
        Finding("unused_setting", "workers and scheduler have no effect beside a client").warn(2)
    with ExitStack() as stack:
        stack.enter_context(single_threaded_blas())
        if client is None and (execution.workers or execution.scheduler):
            client = stack.enter_context(cluster.connect(execution))
        threads = execution.threads or allowed_cpus()
        yield Engine(threads, client, progress or no_progress)
