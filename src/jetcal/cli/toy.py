"""jetcal toy."""

from typing import Any

from jetcal.cli import flags
from jetcal.cli.terminal import run_study
from jetcal.study.settings import Execution, ToySettings

EXAMPLE = "jetcal toy --sigma 9.8 --estimator mode --method exact -o out"


@flags.flags_of(ToySettings, flags.StudyFlags, Execution)
def run(output: flags.OutputDirectory, **settings: Any) -> None:
    from jetcal.api.studies import run_toy

    run_study(run_toy, output, flags.given(settings))
