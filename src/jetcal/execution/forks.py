"""Work that holds the GIL, such as drawing, done in forked processes beside other work."""

import ctypes
import multiprocessing
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

from jetcal.base import process

_MOST_PROCESSES = 4
_PR_SET_PDEATHSIG = 1

# A forked process finds its work here, so that nothing has to be pickled.
_calls: list[Callable[[], Any]] = []


def _call(number: int) -> Any:
    return _calls[number]()


def _leave_signals_to_the_parent() -> None:
    """A fork also ends with its parent, or it would keep the parent's lock on the output."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def may_fork() -> bool:
    """Only the jetcal command does, and only while it has no other thread."""
    is_alone = threading.active_count() == 1 and not process.has_remote_files
    return process.is_jetcals_own and sys.platform == "linux" and is_alone


@contextmanager
def in_forks(calls: Sequence[Callable[[], Any]], processes: int) -> Iterator[Iterator[Any]]:
    """Start the calls, and yield their results in order."""
    _calls[:] = calls
    context = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(min(processes, len(calls)), context, _leave_signals_to_the_parent)
    try:
        yield pool.map(_call, range(len(calls)), chunksize=len(calls) // (16 * processes) + 1)
    except BaseException:
        for child in multiprocessing.active_children():
            child.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
        _calls.clear()


@contextmanager
def alongside(calls: Sequence[Callable[[], object]], cpus: int) -> Iterator[None]:
    """The calls, whose results are files, have been made once the block has ended."""
    with ExitStack() as stack:
        results: Iterator[Any] = (call() for call in calls)
        if may_fork() and cpus > 1:
            results = stack.enter_context(in_forks(calls, min(cpus, _MOST_PROCESSES)))
        yield
        list(results)
