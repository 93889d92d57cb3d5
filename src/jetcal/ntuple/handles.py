"""The few files that a process keeps open between chunks.

Opening a large tree costs more than reading a chunk of it. The pool belongs to the process and
not to a dataset, because a worker gets a new copy of the dataset with every task.
"""

import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from jetcal.ntuple.formats import open_container
from jetcal.ntuple.table import BadFileError, Container, Table

MAX_IDLE_FILES = 4


class Location(NamedTuple):
    """Where a table is, and what it was when the dataset was opened."""

    path: str
    tree: str | None
    identity: str


@dataclass
class _Handle:
    container: Container | None = None
    users: int = 0
    opening: threading.Lock = field(default_factory=threading.Lock)


_lock = threading.Lock()
_handles: dict[Location, _Handle] = {}  # The least recently used comes first.


def _forget() -> None:
    """A forked child must not share file positions, or wait for threads that it does not have."""
    global _lock
    _lock = threading.Lock()
    _handles.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)


def _close_idle(locations: Iterable[Location], keep: int = 0) -> None:
    idle = [key for key in locations if key in _handles and not _handles[key].users]
    for location in idle[: max(len(idle) - keep, 0)]:
        if container := _handles.pop(location).container:
            container.close()


def offer(location: Location, container: Container) -> None:
    """Hand over an open file. If there is no room it is closed: earlier files are read first."""
    with _lock:
        if location not in _handles and len(_handles) < MAX_IDLE_FILES:
            _handles[location] = _Handle(container)
            return
    container.close()


def release(locations: Iterable[Location]) -> None:
    """Close those of the files that are open and not being read."""
    with _lock:
        _close_idle(dict.fromkeys(locations))


@contextmanager
def borrow(location: Location) -> Iterator[Table]:
    """The table, which stays open until the block ends."""
    with _lock:
        handle = _handles[location] = _handles.pop(location, _Handle())
        handle.users += 1
    try:
        with handle.opening:
            handle.container = handle.container or open_container(location.path)
            table = handle.container.table(location.tree)
        if table.identity != location.identity:
            raise BadFileError(f"{location.path} was changed while it was being used")
        yield table
    finally:
        with _lock:
            handle.users -= 1
            _close_idle(_handles, keep=MAX_IDLE_FILES)
