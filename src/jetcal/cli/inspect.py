"""jetcal inspect."""

from typing import Annotated, Any

import typer

from jetcal.cli import flags
from jetcal.cli.terminal import show
from jetcal.config.input_options import InputOptions

EXAMPLE = "jetcal inspect events.root"


@flags.flags_of(InputOptions)
def run(file: Annotated[str, typer.Argument(metavar="FILE")], **settings: Any) -> None:
    from jetcal.api.inspecting import inspect_file

    printouts, command = inspect_file(file, flags.given(settings))
    show(*printouts)
    if command:
        print(f"\nTo calibrate these jets, try:\n{command}")
