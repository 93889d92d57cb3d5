"""jetcal skim."""

import sys
from functools import partial
from typing import Annotated, Any

import typer

from jetcal.base.errors import printable
from jetcal.base.files import as_path
from jetcal.base.own_files import refuse_existing
from jetcal.cli import flags
from jetcal.cli.terminal import Outcome, progress_display
from jetcal.config.input_options import InputOptions

EXAMPLE = "jetcal skim nano*.root --cut 'abseta < 2.5' --keep Jet_area -o pairs.root"


@flags.flags_of(InputOptions)
def run(
    files: flags.Files,
    output: flags.OutputFile,
    keep: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Also store this branch. Repeatable.")
    ] = None,
    force: flags.Force = False,
    **settings: Any,
) -> Outcome:
    from jetcal.api.skimming import skim
    from jetcal.base.display import cutflow_printout

    options = InputOptions.parse(flags.given(settings))
    refuse_existing(as_path(output), force)
    with progress_display() as progress:
        result = skim(files, output, options, keep or (), partial(progress, "skimming"))
    for warning in (*result.warnings, *(f"skipped: {reason}" for reason in result.skipped)):
        print(printable(f"Warning: {warning}"), file=sys.stderr)
    shown = [cutflow_printout(result.cutflow), f"Wrote {result.pairs:,} pairs to {output}"]
    return Outcome({"written": [output], "pairs": result.pairs, "cutflow": result.cutflow}, shown)
