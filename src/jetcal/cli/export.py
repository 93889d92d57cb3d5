"""jetcal export."""

from typing import Any

from jetcal.cli import flags
from jetcal.exports.options import ExportOptions

EXAMPLE = "jetcal export out/calibration_median.json --format correctionlib -o jec.json.gz"


@flags.flags_of(ExportOptions)
def run(calibration: flags.CalibrationFile, output: flags.OutputFile, **settings: Any) -> None:
    from jetcal.api.exporting import export
    from jetcal.calibration.calibration import load

    flags.refuse_replacing_results(output)
    export(load(calibration), output, **settings)
    print(f"Wrote {output}")
