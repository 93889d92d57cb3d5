"""jetcal export."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jetcal.cli import flags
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
) -> None:
    from jetcal.api.exporting import export
    from jetcal.calibration.calibration import load

    flags.refuse_replacing_results(Path(output))
    for path in export(load(calibration), output, **flags.given(settings)):
        print(f"Wrote {path}")
