"""jetcal toy."""

from typing import Any

from jetcal.cli import flags
from jetcal.cli.terminal import run_study
from jetcal.config.execution import Execution
from jetcal.config.settings import ToySettings
from jetcal.config.study_flags import StudyFlags

EXAMPLE = "jetcal toy --sigma 9.8 --estimator mode --method exact -o out"


@flags.flags_of(ToySettings, StudyFlags, Execution)
def run(output: flags.OutputDirectory, **settings: Any) -> None:
    from jetcal.api.studies import run_toy

    run_study(run_toy, output, flags.given(settings))
