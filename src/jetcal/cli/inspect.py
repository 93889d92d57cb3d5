"""jetcal inspect."""

from typing import Annotated, Any

import typer

from jetcal.cli import flags
from jetcal.cli.terminal import Outcome
from jetcal.config.input_options import InputOptions

EXAMPLE = "jetcal inspect events.root"


@flags.flags_of(InputOptions)
def run(file: Annotated[str, typer.Argument(metavar="FILE")], **settings: Any) -> Outcome:
    from jetcal.api.inspecting import inspect_file
    from jetcal.base.display import Displayed

    printouts, command = inspect_file(file, flags.given(settings))
    tables = [each._printout() if isinstance(each, Displayed) else each for each in printouts]
    summary = {"tables": [table.as_dict() for table in tables], "command": command}
    advice = [f"\nTo calibrate these jets, try:\n{command}"] if command else []
    return Outcome(summary, [*printouts, *advice])
