"""jetcal compare."""

from typing import Annotated, Any

import typer

from jetcal.cli import flags
from jetcal.cli.terminal import Outcome
from jetcal.config.study_flags import CompareOptions

EXAMPLE = (
    "jetcal compare pythia herwig jet_jerc.json.gz:Summer22_V3_MC_L1L2L3Res_AK4PFPuppi -o both"
)

_ITEMS = typer.Argument(
    metavar="A B ...",
    help=(
        "Calibrations, directories of studies, correctionlib files as FILE:NAME, or CMS text as a "
        "file, a directory or A.txt,B.txt. Ratios are to the first."
    ),
)


@flags.flags_of(CompareOptions)
def run(
    items: Annotated[list[str], _ITEMS], output: flags.OutputDirectory, **settings: Any
) -> Outcome:
    from jetcal.api.comparing import compare

    table = compare(items, output, **flags.given(settings))
    start = f"; start with {output / 'report.html'}" if settings["report"] is not False else ""
    return Outcome(table._printout().as_dict(), [table, f"Results are in {output}{start}"])
