"""jetcal scan."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jetcal.cli import flags
from jetcal.cli.terminal import Outcome, progress_display
from jetcal.config.execution import Execution

EXAMPLE = "jetcal scan data/scans/pileup.toml --workers 4 -o scan"


@flags.flags_of(Execution, without=["checkpoint_every"])
def run(
    file: Annotated[
        Path, typer.Argument(metavar="FILE.toml", help="Settings, and a [grid] over some.")
    ],
    output: flags.OutputDirectory,
    report: Annotated[bool, typer.Option(help="Write the plots.")] = True,
    force: flags.Force = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Changes nothing: a scan always resumes.")
    ] = False,
    **settings: Any,
) -> Outcome:
    from jetcal.api.scanning import scan

    with progress_display() as progress:
        table = scan(
            file, output, force=force, report=report, progress=progress, **flags.given(settings)
        )
    path = output / "scan.csv"
    return Outcome(
        {"written": [path], "rows": len(table)}, [f"Wrote {len(table):,} rows to {path}"]
    )
