"""A job run on the threads of one process."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from jetcal.execution.job import Job, Task, Total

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
