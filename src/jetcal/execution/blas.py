"""BLAS kept to one thread while any study runs.

The matrices here are small, so its threads would only compete with ours. The limit holds for the
whole process, so studies that overlap share it, and the last one to end lifts it.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

from jetcal.base import process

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
