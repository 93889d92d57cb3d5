"""jetcal paper."""

from typing import Any

from jetcal.cli import flags
from jetcal.cli.terminal import Outcome, progress_display
from jetcal.config.execution import Execution
from jetcal.config.settings import PaperSettings

EXAMPLE = "jetcal paper -o figures"


@flags.flags_of(PaperSettings, Execution, without=["checkpoint_every"])
def run(output: flags.OutputDirectory, force: flags.Force = False, **settings: Any) -> Outcome:
    from jetcal.api.paper import reproduce_paper

    with progress_display() as progress:
        names = reproduce_paper(output, force, progress, flags.given(settings))
    paths = [output / name for name in names]
    return Outcome({"figures": paths}, [f"{path}.png, .pdf and .csv" for path in paths])
