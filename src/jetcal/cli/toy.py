"""jetcal toy."""

from typing import Any

from jetcal.cli import flags
from jetcal.cli.studies import FullTable, run_study
from jetcal.cli.terminal import Outcome
from jetcal.config.execution import Execution
from jetcal.config.settings import ToySettings
from jetcal.config.study_flags import StudyFlags

EXAMPLE = "jetcal toy --sigma 9.8 --estimator mode --method exact -o out"


@flags.flags_of(ToySettings, StudyFlags, Execution)
def run(output: flags.OutputDirectory, table: FullTable = False, **settings: Any) -> Outcome:
    from jetcal.api.studies import run_toy

    return run_study(run_toy, output, table, flags.given(settings))
