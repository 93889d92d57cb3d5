"""jetcal apply."""

from typing import Annotated, Any

import typer

from jetcal.cli import flags
from jetcal.cli.terminal import Outcome, progress_display
from jetcal.config.input_options import InputOptions

EXAMPLE = "jetcal apply out/calibration_median.json data*.root -o friends"


_OUTSIDE_HELP = "Beyond the by edges, raw or nearest. By default as the calibration was derived."
_USED = {"preset", "tree", "unit", "variable", "friend", "skip_bad_files"}
_USED |= {"reco", "reco_mass", "reco_eta", "quantity"}


@flags.flags_of(InputOptions, without=set(InputOptions.model_fields) - _USED)
def run(
    calibration: flags.CalibrationFile,
    files: flags.Files,
    output: flags.OutputDirectory,
    force: flags.Force = False,
    outside: Annotated[str | None, typer.Option(metavar="NAME", help=_OUTSIDE_HELP)] = None,
    **settings: Any,
) -> Outcome:
    from jetcal.api.ntuples import apply_to_files
    from jetcal.calibration.calibration import load

    with progress_display() as progress:
        paths, counts = apply_to_files(
            load(calibration, outside=outside),
            files,
            output,
            force,
            progress,
            flags.given(settings),
        )
    return Outcome({"written": paths, "jets": counts}, [*(f"Wrote {p}" for p in paths), counts])
