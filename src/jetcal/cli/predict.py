"""jetcal predict."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from jetcal.cli import flags
from jetcal.cli.terminal import Outcome
from jetcal.config.settings import ModelSettings

EXAMPLE = "jetcal predict --sigma 9.8 --points 20,25,30 --method exact"


@flags.flags_of(ModelSettings)
def run(
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="Write the table as CSV.")
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Predict for this saved calibration.")
    ] = None,
    save_calibrations: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the model's calibrations here.")
    ] = None,
    force: flags.Force = False,
    **settings: Any,
) -> Outcome:
    from jetcal.api.models import predict_with_calibrations, save_calibrations_in
    from jetcal.calibration.calibration import load
    from jetcal.study.predictions import model_notes
    from jetcal.study.result import describe_method

    flags.refuse_replacing_results(output)
    saved = load(calibration) if calibration else None
    given = flags.given(settings)
    table, calibrations = predict_with_calibrations(saved, given)
    if save_calibrations:
        save_calibrations_in(save_calibrations, calibrations, force)
    if output:
        table.save(output)
    steps = [chain.last for chain in calibrations]
    notes = [note for step in steps for note in describe_method(step)]
    for step in steps:
        for shortfall in {part.method_result.shortfall for part in step.parts} - {""}:
            print(f"Warning: {step.estimator.name}: {shortfall}", file=sys.stderr)
    if "model" in given:
        for note in model_notes(ModelSettings.parse(given)):
            print(f"Warning: {note}", file=sys.stderr)
    return Outcome({name: table[name].tolist() for name in table}, [table, *notes])
