"""The threads of this process: how many it may have, and how work is spread over them."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from jetcal.base import process
from jetcal.execution.job import Job, Task, Total

# HTCondor sets the second to the CPUs that a job asked for.
_BATCH_VARIABLES = ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS", "NSLOTS")


def _quotas(root: Path) -> Iterator[int]:
    """The CPU quotas of this process's control group and its parents, in version 2 or 1."""
    own = Path()
    with suppress(OSError, IndexError):
        own = Path(Path("/proc/self/cgroup").read_text().split("0::/")[1].split("\n")[0])
    sources = [[root / group / "cpu.max"] for group in (own, *own.parents)]
    for files in [*sources, [root / "cpu/cpu.cfs_quota_us", root / "cpu/cpu.cfs_period_us"]]:
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join(file.read_text() for file in files).split())
            yield math.ceil(quota / period)


def allowed_cpus(cgroup_root: Path = Path("/sys/fs/cgroup")) -> int:
    """The least of what the affinity mask, the control group and the batch system allow."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = [os.environ.get(name, "") for name in _BATCH_VARIABLES]
    limits = [
        usable or 1,
        *_quotas(cgroup_root),
        *(int(text) for text in asked if text.isdecimal()),
    ]
    return min(limit for limit in limits if limit > 0)


Result = TypeVar("Result")


def map_in_order(
    function: Callable[[Any], Result], items: Iterable[Any], threads: int
) -> Iterator[Result]:
    """Like `map`, working only a little ahead so that memory stays bounded."""
    if threads == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
        pool.shutdown()  # With no thread left, the plots may fork.
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def run_on_threads(
    job: Job[Total], tasks: Sequence[Task], total: Total, threads: int
) -> Iterator[int]:
    """Add each task to `total`, in order, and yield how many are in it.

    The order makes every sum the same to the last bit for any number of threads.
    """
    for done, loaded in enumerate(map_in_order(job.load, tasks, threads), start=1):
        job.add(loaded, total)
        yield done


_lock = threading.Lock()
_limit = ExitStack()
_users = 0


def _set_limit() -> None:
    """threadpoolctl lets only the thread that set a limit lift it, so one is kept for both."""
    if process.is_jetcals_own:
        # Nothing overlaps there, and a second thread would keep it from forking.
        _limit.enter_context(threadpool_limits(1, user_api="blas"))
        return
    holder = _limit.enter_context(ThreadPoolExecutor(1))
    limits = holder.submit(threadpool_limits, 1, user_api="blas").result()
    _limit.callback(lambda: holder.submit(limits.restore_original_limits).result())


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The matrices of a study are small, so the threads of BLAS would only compete with ours.

    The limit holds for the whole process. Studies that overlap share it, and the last lifts it.
    """
    global _users
    with _lock:
        if _users == 0:
            _set_limit()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()
