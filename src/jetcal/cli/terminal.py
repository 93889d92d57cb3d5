"""What commands print: results on standard output, and progress on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

if TYPE_CHECKING:
    from jetcal.study.result import Study

OUTSIDE_TOLERANCE = 3

_SECONDS_BETWEEN_LINES = 10


def show(*results: Any) -> None:
    """Print results, fitted to the terminal's width. In a log file, tables keep their own width."""
    from rich.console import Console

    console = Console(width=None if sys.stdout.isatty() else 1000, highlight=False)
    for number, result in enumerate(results):
        if number:
            console.print()
        console.print(result)


class _LogLines:
    def __init__(self) -> None:
        self._stage, self._time = "", 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        if stage != self._stage or time.monotonic() - self._time > _SECONDS_BETWEEN_LINES:
            self._stage, self._time = stage, time.monotonic()
            share = f": {done:,} of {total:,}" if total > 1 else ""
            print(f"{time.strftime('%H:%M:%S')} {stage}{share}", file=sys.stderr, flush=True)


@contextmanager
def progress_display() -> Iterator[Callable[[str, int, int], None]]:
    """A bar on a terminal, and plain lines anywhere else."""
    if not sys.stderr.isatty():
        yield _LogLines()
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task, current = bar.add_task("starting", total=None), ""

        def update(stage: str, done: int, total: int) -> None:
            nonlocal current
            if stage != current:
                current = stage
                bar.reset(task, description=stage, total=total)
            bar.update(task, completed=done)

        yield update


def run_study(function: Callable[..., "Study"], output: Path, settings: dict[str, Any]) -> None:
    from jetcal.study.result import has_earlier_steps

    with progress_display() as progress:
        study = function(output=output, progress=progress, **settings)
    show(*([study.steps, study] if has_earlier_steps(study) else [study]))
    start = f"; start with {output / 'report.html'}" if settings.get("report", True) else ""
    print(f"Results are in {output}{start}")
    if study.verdict.passed is False:
        raise typer.Exit(OUTSIDE_TOLERANCE)
