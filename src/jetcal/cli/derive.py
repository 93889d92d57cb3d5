"""jetcal derive."""

from typing import Any

from jetcal.cli import flags
from jetcal.cli.studies import FullTable, run_study
from jetcal.cli.terminal import Outcome
from jetcal.config.execution import Execution
from jetcal.config.settings import FileSettings, SampleSettings
from jetcal.config.study_flags import StudyFlags

EXAMPLE = "jetcal derive nano*.root --bins 30,50,80,120,200,800 --by abseta=0,1.3,2.5 -o out"


@flags.flags_of(SampleSettings, FileSettings, StudyFlags, Execution)
def run(
    output: flags.OutputDirectory,
    files: flags.OptionalFiles = None,
    table: FullTable = False,
    **settings: Any,
) -> Outcome:
    from jetcal.api.studies import derive_files

    return run_study(derive_files, output, table, {"files": files, **flags.given(settings)})
