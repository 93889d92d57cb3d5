"""jetcal merge."""

from typing import Annotated

import typer

from jetcal.cli import flags
from jetcal.cli.terminal import Outcome

EXAMPLE = "jetcal merge shards/*.root -o merged.root"


def run(
    files: flags.Files,
    output: flags.OutputFile,
    allow_missing: Annotated[
        bool, typer.Option("--allow-missing", help="Go on without missing shards, and record them.")
    ] = False,
    force: flags.Force = False,
) -> Outcome:
    from jetcal.api.batch import merge
    from jetcal.api.inspecting import histogram_printout, histogram_summary

    stored = merge(files, output, allow_missing, force)
    summary = {"written": [output], **histogram_summary(stored)}
    return Outcome(summary, [histogram_printout(f"Wrote {output}", stored)], summary["warnings"])
