"""The commands that divide a large study into parts.

The docstring of each is the example in its help.
"""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from jetcal.base.errors import printable
from jetcal.base.files import as_path
from jetcal.base.findings import skipped_inputs
from jetcal.base.own_files import refuse_existing
from jetcal.cli import flags
from jetcal.cli.terminal import Outcome, progress_display
from jetcal.config.input_options import InputOptions
from jetcal.config.run_options import Execution
from jetcal.config.settings import FileSettings, SampleSettings, ToySettings


@flags.flags_of(InputOptions)
def skim_command(
    files: flags.Files,
    output: flags.OutputFile,
    keep: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Also store this branch. Repeatable.")
    ] = None,
    force: flags.Force = False,
    **settings: Any,
) -> Outcome:
    """jetcal skim nano*.root --cut 'abseta < 2.5' --keep Jet_area -o pairs.root"""
    from jetcal.api.skimming import skim
    from jetcal.base.display import cutflow_printout

    options = InputOptions.parse(flags.given(settings))
    refuse_existing(as_path(output), force)
    with progress_display() as progress:
        result = skim(files, output, options, keep or (), partial(progress, "skimming"))
    for warning in (*result.warnings, *skipped_inputs(result.skipped)):
        print(printable(warning.line), file=sys.stderr)
    shown = [cutflow_printout(result.cutflow), f"Wrote {result.pairs:,} pairs to {output}"]
    return Outcome({"written": [output], "pairs": result.pairs, "cutflow": result.cutflow}, shown)


@flags.flags_of(SampleSettings, FileSettings, ToySettings, Execution, without=["checkpoint_every"])
def fill_command(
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
    """jetcal fill @files.txt --by eta=cms --shard 3/100 -o shards/3.root"""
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


def merge_command(
    files: flags.Files,
    output: flags.OutputFile,
    allow_missing: Annotated[
        bool, typer.Option("--allow-missing", help="Go on without missing shards, and record them.")
    ] = False,
    force: flags.Force = False,
) -> Outcome:
    """jetcal merge shards/*.root -o merged.root"""
    from jetcal.api.batch import merge
    from jetcal.api.inspecting import histogram_printout, histogram_summary

    stored = merge(files, output, allow_missing, force)
    summary = {"written": [output], **histogram_summary(stored)}
    return Outcome(summary, [histogram_printout(f"Wrote {output}", stored)], summary["warnings"])


@flags.flags_of(Execution, without=["checkpoint_every"])
def scan_command(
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
    """jetcal scan data/scans/pileup.toml --workers 4 -o scan"""
    from jetcal.api.scanning import scan

    with progress_display() as progress:
        table = scan(
            file, output, force=force, report=report, progress=progress, **flags.given(settings)
        )
    path = output / "scan.csv"
    return Outcome(
        {"written": [path], "rows": len(table)}, [f"Wrote {len(table):,} rows to {path}"]
    )
