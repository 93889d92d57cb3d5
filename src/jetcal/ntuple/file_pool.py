"""The few files that a process keeps open between chunks.

Only trees that offer no `Shortcut` come here. Opening one may cost more than reading a chunk of it.
The pool belongs to the process and not to a dataset, because a worker gets a new copy of the
dataset with every task.
"""

import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from jetcal.config.input_options import InputOptions
from jetcal.ntuple.files.input_file import InputFile
from jetcal.ntuple.formats.bad_file import BadFileError
from jetcal.ntuple.formats.tree import Tree
from jetcal.ntuple.joined_tree import JoinedTree
from jetcal.ntuple.layouts.detection import open_events

MAX_IDLE_FILES = 4


class Location(NamedTuple):
    """An input with the name of its tree, and the tree's identity when the dataset was opened."""

    item: InputFile
    identity: str


@dataclass
class _Handle:
    file: JoinedTree | None = None
    users: int = 0
    opening: threading.Lock = field(default_factory=threading.Lock)


_lock = threading.Lock()
_handles: dict[Location, _Handle] = {}  # The least recently used comes first.


def _forget() -> None:
    """Start with no open files in a forked child, which must not share file positions."""
    global _lock
    _lock = threading.Lock()
    _handles.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)


def _close_idle(locations: Iterable[Location], keep: int = 0) -> None:
    idle = [key for key in locations if key in _handles and not _handles[key].users]
    for location in idle[: max(len(idle) - keep, 0)]:
        if file := _handles.pop(location).file:
            file.close()


def offer(location: Location, file: JoinedTree) -> None:
    """Keep an open file for later if there is room, and else close it.

    The files that were opened first are kept, since they will be read first.
    """
    with _lock:
        if location not in _handles and len(_handles) < MAX_IDLE_FILES:
            _handles[location] = _Handle(file)
            return
    file.close()


def release(locations: Iterable[Location]) -> None:
    """Close those of the files that are open and not being read."""
    with _lock:
        _close_idle(dict.fromkeys(locations))


def release_idle() -> None:
    with _lock:
        _close_idle(_handles)


@contextmanager
def opened_tree(location: Location) -> Iterator[Tree]:
    """The tree, which stays open until the block ends."""
    with _lock:
        handle = _handles[location] = _handles.pop(location, _Handle())
        handle.users += 1
    try:
        with handle.opening:
            tree = handle.file = handle.file or open_events(location.item, InputOptions())
        if tree.identity != location.identity:
            raise BadFileError(f"{location.item.path} was changed while it was being used")
        yield tree
    finally:
        with _lock:
            handle.users -= 1
            _close_idle(_handles, keep=MAX_IDLE_FILES)
