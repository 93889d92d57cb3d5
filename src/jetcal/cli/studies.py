"""What the commands toy, derive and closure have in common."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jetcal.base import process
from jetcal.base.progress import announcing_compilation
from jetcal.cli.terminal import Outcome, progress_display

if TYPE_CHECKING:
    from jetcal.study.result import Study

OUTSIDE_TOLERANCE = 3

FullTable = Annotated[
    bool, typer.Option("--table", help="Print every bin, and all notes and warnings.")
]

_MOST_WARNINGS = 6


@contextmanager
def _compiling_ahead() -> Iterator[None]:
    """If the cache turns out to be empty, let a second CPU compile what the fit will need."""
    from jetcal.execution.threads import allowed_cpus

    with ExitStack() as stack:

        def start_helper() -> None:
            command = [sys.executable, "-m", "jetcal.kernels.precompile"]
            with suppress(OSError):
                helper = subprocess.Popen(
                    command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
                )
                stack.enter_context(helper)
                stack.callback(helper.terminate)

        if process.is_jetcals_own and allowed_cpus() > 1:
            stack.enter_context(announcing_compilation(start_helper))
        yield


def study_outcome(
    function: Callable[..., "Study"], output: Path, table: bool, settings: dict[str, Any]
) -> Outcome:
    """Run the study that `function` makes, and choose what of it the terminal shows."""
    from jetcal.report.study_files import study_summary
    from jetcal.study.closure_table import overview
    from jetcal.study.result import closure_note, has_earlier_steps, quantity_of, validity_notes

    with _compiling_ahead(), progress_display() as progress:
        study = function(output=output, progress=progress, **settings)
    shown: list[Any] = [study.steps] if has_earlier_steps(study) else []
    shown += [study.mass_closure] if len(study.mass_closure) else []
    warnings = [warning.line for warning in study.warnings]
    if table:
        shown.append(study)
    else:
        more = len(warnings) - _MOST_WARNINGS
        rest = [f"Further warnings: {more}, in the report and in summary.json."] if more > 0 else []
        notes = [closure_note(study), *validity_notes(study), *warnings[:_MOST_WARNINGS], *rest]
        notes.append(study.verdict.message)
        shown.append(replace(overview(study.closure, quantity_of(study)), notes=notes))
    start = f"; start with {output / 'report.html'}" if settings.get("report", True) else ""
    failed = study.verdict.passed is False
    return Outcome(
        study_summary(study),
        [*shown, f"Results are in {output}{start}"],
        [*warnings, study.verdict.message] if failed else warnings,
        OUTSIDE_TOLERANCE if failed else 0,
    )
