"""A job run on a Dask cluster."""

import logging
import operator
import os
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.files import reason
from jetcal.config.run_options import Execution
from jetcal.execution.job import Job, Task, Total
from jetcal.execution.threads import run_on_threads

_CONNECT_SECONDS = 15
_RETRIES = 2
_MOST_BATCHES = 500
# Tasks are submitted in waves. With this many under way, workers never wait for the next one.
_WAVES_AHEAD = 3
# Dask sets these in this process whenever it starts a worker, whatever it is told.
_SET_FOR_WORKERS = ("PYTHONHASHSEED", "__DASK_PARENT_PID")


@contextmanager
def _environment_restored() -> Iterator[None]:
    before = {name: os.environ[name] for name in _SET_FOR_WORKERS if name in os.environ}
    try:
        yield
    finally:
        for name in _SET_FOR_WORKERS:
            os.environ.pop(name, None)
        os.environ.update(before)


def _local_cluster(execution: Execution) -> Any:
    """Start a cluster without changing this process's environment.

    Dask sets OMP_NUM_THREADS and the like here for its workers to inherit, and never takes them
    back. They are handed to the workers directly instead.
    """
    import dask.config
    import distributed

    key = "distributed.nanny.pre-spawn-environ"
    variables = {name: v for name, v in dask.config.get(key).items() if v is not None}
    start: Any = distributed.LocalCluster
    with dask.config.set({key: dict.fromkeys(variables)}), _environment_restored():
        return start(
            n_workers=execution.workers,
            threads_per_worker=execution.threads or 1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            env={name: os.environ.get(name, str(value)) for name, value in variables.items()},
        )


@contextmanager
def connect(execution: Execution) -> Iterator[Any]:
    """A client of the cluster that `execution` names or asks for."""
    try:
        import distributed
    except ImportError:
        raise JetcalError(
            "workers and scheduler need Dask: install jetcal's `dask` extra"
        ) from None
    dask: Any = distributed
    with ExitStack() as stack:
        address: Any = execution.scheduler
        if address is None:
            stack.enter_context(_environment_restored())  # A lost worker is started again.
            address = stack.enter_context(_local_cluster(execution))
        try:
            client = dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise JetcalError(f"cannot reach the scheduler {address}: {reason(error)}") from error
        yield stack.enter_context(client)


def _result_of(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker as error:
        raise JetcalError(
            "one task brought down several Dask workers in a row; give the workers more memory"
        ) from error


def map_unordered(
    client: Any, function: Callable[..., Any], calls: Mapping[Any, tuple[Any, ...]]
) -> Iterator[tuple[Any, Any]]:
    """Each key of `calls` with the result for its arguments, as they finish."""
    import distributed

    dask: Any = distributed
    keys = {client.submit(function, *call, pure=False): key for key, call in calls.items()}
    for future in dask.as_completed(keys, loop=client.loop):
        yield keys[future], _result_of(future)


def _keep(value: Any) -> Any:
    return value


def _map(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return list(map(function, items))


def map_in_batches(
    client: Any, function: Callable[[Any], Any], items: Sequence[Any]
) -> Iterator[Any]:
    """Like `map`, for calls that are each too short to be a task of their own."""
    shared = client.submit(_keep, function, pure=False)
    size = len(items) // _MOST_BATCHES + 1
    batches = (items[start : start + size] for start in range(0, len(items), size))
    futures = [client.submit(_map, shared, batch, pure=False) for batch in batches]
    for future in futures:
        yield from _result_of(future)


@dataclass(frozen=True)
class _Kept:
    """A task whose data stays on a worker for as long as this exists."""

    entries: int
    future: Any


def keep_on_workers(client: Any, read: Callable[[Any], Any], tasks: Sequence[Task]) -> list[Task]:
    """Read every task once. A job that is run on the result gets the data in place of the task.

    Dask moves the data to disk if memory runs short, and reads it again if its worker dies.
    """
    shared = client.submit(_keep, read, pure=False)
    futures = (client.submit(operator.call, shared, t, pure=False, retries=_RETRIES) for t in tasks)
    return [_Kept(task.entries, future) for task, future in zip(tasks, futures, strict=True)]


def _for_worker(batch: Sequence[Task]) -> list[Any]:
    return [task.future if isinstance(task, _Kept) else task for task in batch]


def _fill(job: Job[Any], tasks: Sequence[Task]) -> Any:
    total = job.empty()
    for _ in run_on_threads(job, tasks, total, threads=1):
        pass
    return total.pack()


def _batches(tasks: Sequence[Task], entries: float) -> Iterator[tuple[Task, ...]]:
    start = 0
    gathered = 0
    for stop, task in enumerate(tasks, start=1):
        gathered += task.entries
        if gathered >= entries or stop == len(tasks):
            yield tuple(tasks[start:stop])
            start = stop
            gathered = 0


def _sum_as_tree(client: Any, futures: list[Any]) -> Any:
    while len(futures) > 1:
        pairs = zip(futures[::2], futures[1::2], strict=False)
        sums = [client.submit(operator.add, *pair, pure=False, priority=1) for pair in pairs]
        futures = sums + futures[2 * len(sums) :]
    return futures[0]


def run_on_cluster(
    job: Job[Total], tasks: Sequence[Task], total: Total, client: Any
) -> Iterator[int]:
    """Add the tasks to `total` in waves, each reduced as a tree, and yield how many are in it."""

    # A batch cluster may have no workers yet, so the slots are counted anew for each wave.
    def slots() -> int:
        return max(int(sum(client.nthreads().values())), 2)

    entries = min(job.entries_per_dask_task, sum(task.entries for task in tasks) / (4 * slots()))
    is_kept = any(isinstance(task, _Kept) for task in tasks)  # Each then runs where its data is.
    batches = deque(_batches(tasks, 0 if is_kept else entries))
    # Submitted and not scattered, so that the scheduler can make it again if its worker dies.
    shared = client.submit(_keep, job, pure=False)
    waves: deque[tuple[int, Any]] = deque()
    done = 0
    while batches or waves:
        while batches and len(waves) < _WAVES_AHEAD:
            wave = [batches.popleft() for _ in range(min(2 * slots(), len(batches)))]
            filled = [
                client.submit(_fill, shared, _for_worker(b), pure=False, retries=_RETRIES)
                for b in wave
            ]
            waves.append((sum(map(len, wave)), _sum_as_tree(client, filled)))
            del filled
        count, wave_sum = waves.popleft()
        total.add(_result_of(wave_sum))
        done += count
        yield done
