"""jetcal closure."""

from itertools import takewhile
from typing import Any

from jetcal.base.byte_source import LocalBytes
from jetcal.base.errors import JetcalError
from jetcal.base.files import as_path
from jetcal.base.own_files import CALIBRATION, declared_kind
from jetcal.base.urls import is_url
from jetcal.cli import flags
from jetcal.cli.studies import FullTable, run_study
from jetcal.cli.terminal import Outcome
from jetcal.config.execution import Execution
from jetcal.config.settings import FIXED_BY_CALIBRATION, FileSettings, SampleSettings
from jetcal.config.study_flags import StudyFlags

EXAMPLE = "jetcal closure out/calibration_median.json other*.root --tolerance 0.01 -o check"


def _is_calibration(name: str) -> bool:
    """Any other JSON file that exists is a fileset."""
    if is_url(name) or not name.lower().endswith(".json"):
        return False
    try:
        return declared_kind(LocalBytes(as_path(name))) == CALIBRATION
    except OSError:
        return True


@flags.flags_of(SampleSettings, FileSettings, StudyFlags, Execution, without=FIXED_BY_CALIBRATION)
def run(
    calibration: flags.CalibrationFile,
    output: flags.OutputDirectory,
    files: flags.OptionalFiles = None,
    table: FullTable = False,
    **settings: Any,
) -> Outcome:
    from jetcal.api.studies import closure_files

    if files and _is_calibration(files[-1]) and not str(calibration).lower().endswith(".json"):
        raise JetcalError(
            f"the calibration comes first: jetcal closure {files[-1]} {calibration} ..."
        )
    further = list(takewhile(_is_calibration, files or []))
    inputs = {"calibration": [calibration, *further], "files": (files or [])[len(further) :]}
    return run_study(closure_files, output, table, {**inputs, **flags.given(settings)})
