"""Pairs kept between passes, so that ntuples are read and matched only once."""

import os
import shutil
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from jetcal.base.errors import JetcalError
from jetcal.response.pairs import Pairs

MEMORY_BYTES = 300 << 20
# The scratch file leaves this much of its disk free.
_DISK_RESERVE_BYTES = 1 << 30


@dataclass(frozen=True)
class _Spilled:
    """Pairs whose columns lie one after another in the scratch file, from `position` on."""

    position: int
    rows: int
    emptied: Pairs


class PairStore:
    """Keeps pairs in memory, and beyond `MEMORY_BYTES` in a scratch file.

    The file has no name, so it goes even if the process is killed. Pairs for which there is no
    room on the disk either are read again.
    """

    def __init__(self, read: Callable[[Any], Pairs]) -> None:
        self._read, self._room = read, MEMORY_BYTES
        self._kept: dict[Any, Pairs | _Spilled] = {}
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def get(self, task: Any) -> Pairs:
        """The pairs of a task. Safe to call from several threads."""
        kept = self._kept.get(task)
        if kept is not None:
            return kept if isinstance(kept, Pairs) else self._read_back(kept)
        pairs = self._read(task)
        with self._lock:
            if pairs.nbytes <= self._room:
                self._room -= pairs.nbytes
                self._kept[task] = pairs
            else:
                with suppress(OSError):
                    self._spill(task, pairs)
        return pairs

    def _spill(self, task: Any, pairs: Pairs) -> None:
        if shutil.disk_usage(tempfile.gettempdir()).free < _DISK_RESERVE_BYTES + pairs.nbytes:
            return
        file = self._file = self._file or tempfile.TemporaryFile(prefix="jetcal-")  # noqa: SIM115
        position = file.seek(0, os.SEEK_END)

        def write(column: NDArray[Any]) -> NDArray[Any]:
            file.write(np.ascontiguousarray(column).data)
            return np.empty(0, column.dtype)

        emptied = pairs.map_columns(write)
        file.flush()
        self._kept[task] = _Spilled(position, len(pairs.truth), emptied)

    def _read_back(self, spilled: _Spilled) -> Pairs:
        file: Any = self._file

        def read(empty: NDArray[Any]) -> NDArray[Any]:
            column = np.empty(spilled.rows, empty.dtype)
            if file.readinto(column) != column.nbytes:
                raise JetcalError(f"a scratch file in {tempfile.gettempdir()} was cut short")
            return column

        with self._lock:
            file.seek(spilled.position)
            return spilled.emptied.map_columns(read)

    def close(self) -> None:
        self._kept.clear()
        if self._file:
            with suppress(OSError):  # Closing tries again to write what a full disk refused.
                self._file.close()
