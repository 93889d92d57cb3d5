"""jetcal export."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jetcal.cli import flags
from jetcal.cli.terminal import Outcome
from jetcal.exports.options import ExportOptions

EXAMPLE = "jetcal export out/calibration_median.json --format correctionlib -o jec.json.gz"


@flags.flags_of(ExportOptions)
def run(
    calibration: flags.CalibrationFile,
    output: Annotated[
        str,
        typer.Option(
            "-o",
            "--output",
            metavar="FILE",
            help="The file to write, or DIR/ for all levels as CMS text.",
        ),
    ],
    **settings: Any,
) -> Outcome:
    from jetcal.api.exporting import export

    flags.refuse_replacing_results(Path(output))
    paths = export(calibration, output, **flags.given(settings))
    return Outcome({"written": paths}, [f"Wrote {path}" for path in paths])
