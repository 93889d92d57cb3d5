"""jetcal fill."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jetcal.cli import flags
from jetcal.cli.terminal import Outcome, progress_display
from jetcal.config.execution import Execution
from jetcal.config.settings import FileSettings, SampleSettings, ToySettings

EXAMPLE = "jetcal fill @files.txt --by eta=cms --shard 3/100 -o shards/3.root"


@flags.flags_of(SampleSettings, FileSettings, ToySettings, Execution, without=["checkpoint_every"])
def run(
    output: flags.OutputFile,
    files: flags.OptionalFiles = None,
    shard: Annotated[
        str, typer.Option(metavar="I/N", help="Part I of N, counted from 0 or from 1.")
    ] = "0/1",
    calibration: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Also histogram the jets after this calibration. Repeatable."
        ),
    ] = None,
    config: flags.Config = None,
    force: flags.Force = False,
    **settings: Any,
) -> Outcome:
    from jetcal.api.batch import fill
    from jetcal.api.inspecting import histogram_printout, histogram_summary

    with progress_display() as progress:
        stored = fill(
            output,
            shard,
            calibration or [],
            config,
            force,
            progress,
            files=files or None,
            **flags.given(settings),
        )
    summary = {"written": [output], **histogram_summary(stored)}
    return Outcome(summary, [histogram_printout(f"Wrote {output}", stored)], summary["warnings"])
