"""jetcal closure."""

from itertools import takewhile
from typing import Any

from jetcal.cli import flags
from jetcal.cli.terminal import run_study
from jetcal.config.execution import Execution
from jetcal.config.settings import FIXED_BY_CALIBRATION, FileSettings, SampleSettings
from jetcal.config.study_flags import StudyFlags

EXAMPLE = "jetcal closure out/calibration_median.json other*.root --tolerance 0.01 -o check"


@flags.flags_of(SampleSettings, FileSettings, StudyFlags, Execution, without=FIXED_BY_CALIBRATION)
def run(
    calibration: flags.CalibrationFile,
    output: flags.OutputDirectory,
    files: flags.OptionalFiles = None,
    **settings: Any,
) -> None:
    from jetcal.api.studies import closure_files

    further = list(takewhile(lambda name: name.lower().endswith(".json"), files or []))
    inputs = {"calibration": [calibration, *further], "files": (files or [])[len(further) :]}
    run_study(closure_files, output, {**inputs, **flags.given(settings)})
