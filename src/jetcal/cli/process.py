"""The jetcal command as a process: its signals, its streams and its end."""

import contextlib
import gc
import os
import signal
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any, TextIO

from jetcal.base import process
from jetcal.base.errors import JetcalWarning, printable


def _stop(number: int, frame: FrameType | None) -> None:
    """Unwind, so that scratch files go and a local cluster closes. A second signal kills."""
    signal.signal(number, signal.SIG_DFL)
    with contextlib.suppress(OSError):
        os.write(2, b"\njetcal: stopped\n")
    raise SystemExit(128 + number)


def _print_warning(
    message: Warning | str, category: type[Warning], *where: Any, **more: Any
) -> None:
    kind = "" if issubclass(category, JetcalWarning) else f"{category.__name__}: "
    print(printable(f"Warning: {kind}{message}"), file=sys.stderr)


class _Unbreakable:
    """A stream whose reader may go away, as `head` does. What is written after that is dropped."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _drop_the_rest(self) -> None:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), self._stream.fileno())

    def write(self, text: str) -> int:
        try:
            return self._stream.write(text)
        except BrokenPipeError:
            self._drop_the_rest()
            return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except BrokenPipeError:
            self._drop_the_rest()


def prepare() -> None:
    # OpenBLAS would start a thread for every core of the machine, whatever this job was given.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = _print_warning


def run_to_the_end(command: Callable[[], None]) -> None:
    """For a process that does nothing else."""
    process.is_jetcals_own = True
    streams: Any = [stream and _Unbreakable(stream) for stream in (sys.stdout, sys.stderr)]
    sys.stdout, sys.stderr = streams
    # Importing makes some 300,000 objects that live to the end, and collecting among them is slow.
    gc.set_threshold(500_000, 20, 100)
    # A thread that has unpacked a basket should not wait the usual 5 ms for its next turn.
    sys.setswitchinterval(1e-4)
    try:
        command()
    except SystemExit as stop:
        gc.freeze()
        if process.has_remote_files:
            # An orderly end would wait for every thread and library that a dead server holds up.
            for stream in filter(None, streams):
                stream.flush()
            os._exit(stop.code if isinstance(stop.code, int) else 1)
        raise
