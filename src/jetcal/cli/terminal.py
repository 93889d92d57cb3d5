"""What commands print: results on standard output, and progress and warnings on standard error."""

import json
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from jetcal.base.errors import printable
from jetcal.base.file_header import spell_infinities
from jetcal.base.progress import COMPILING, Progress, announcing_compilation, no_progress

is_quiet: ContextVar[bool] = ContextVar("is_quiet", default=False)

_SECONDS_BETWEEN_LINES = 10
_SECONDS_BETWEEN_REFRESHES = 0.1


@dataclass(frozen=True)
class Outcome:
    """What a command has to say.

    Attributes
    ----------
    summary
        What --json prints.
    shown
        Tables and lines of text, which --quiet leaves out.
    warnings
        Those of `shown` that --quiet and --json must not hide.
    """

    summary: Mapping[str, Any]
    shown: Sequence[Any] = ()
    warnings: Sequence[str] = ()
    status: int = 0


def _without_nan(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_without_nan, value))
    return None if isinstance(value, float) and value != value else value


def _show(results: Sequence[Any]) -> None:
    """Fitted to the terminal's width. In a log file, tables keep their own width."""
    from rich.console import Console

    console = Console(width=None if sys.stdout.isatty() else 1000, highlight=False)
    for number, result in enumerate(results):
        if isinstance(result, str):
            print(printable(result))
            continue
        if number:
            print()
        console.print(result)


def present(outcome: Outcome, as_json: bool, quiet: bool) -> None:
    if as_json:
        print(json.dumps(spell_infinities(_without_nan(outcome.summary)), indent=1, default=str))
    elif not quiet:
        _show(outcome.shown)
    for warning in outcome.warnings if as_json or quiet else ():
        print(printable(warning), file=sys.stderr)


class _LogLines:
    def __init__(self) -> None:
        self._stage = ""
        self._time = 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        if stage != self._stage or time.monotonic() - self._time > _SECONDS_BETWEEN_LINES:
            self._stage = stage
            self._time = time.monotonic()
            share = f": {done:,} of {total:,}" if total > 1 else ""
            print(f"{time.strftime('%H:%M:%S')} {stage}{share}", file=sys.stderr, flush=True)


@contextmanager
def _progress_bar() -> Iterator[Progress]:
    from rich.console import Console
    from rich.progress import Progress as Bar

    # With no thread of its own to refresh it, which would keep the process from forking.
    with Bar(console=Console(stderr=True), transient=True, auto_refresh=False) as bar:
        task = bar.add_task("starting", total=None)
        current = ""
        shown = 0.0

        def update(stage: str, done: int, total: int) -> None:
            nonlocal current, shown
            if stage != current:
                current = stage
                shown = 0.0
                bar.reset(task, description=stage, total=total)
            if time.monotonic() - shown > _SECONDS_BETWEEN_REFRESHES:
                bar.update(task, completed=done, refresh=True)
                shown = time.monotonic()

        yield update


@contextmanager
def progress_display() -> Iterator[Progress]:
    """A bar on a terminal, and plain lines anywhere else."""
    if is_quiet.get():
        yield no_progress
        return
    with ExitStack() as stack:
        stack.enter_context(
            announcing_compilation(lambda: print(COMPILING, file=sys.stderr, flush=True))
        )
        yield stack.enter_context(_progress_bar()) if sys.stderr.isatty() else _LogLines()
