"""The commands for toy detectors.

The docstring of each is the example in its help.
"""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from jetcal.base.files import as_path
from jetcal.base.own_files import refuse_existing
from jetcal.cli import flags
from jetcal.cli.studies import FullTable, study_outcome
from jetcal.cli.terminal import Outcome, progress_display
from jetcal.config.run_options import Execution, StudyFlags
from jetcal.config.settings import ModelSettings, PaperSettings, SimulationSettings, ToySettings


@flags.flags_of(ToySettings, StudyFlags, Execution)
def toy_command(
    output: flags.OutputDirectory, table: FullTable = False, **settings: Any
) -> Outcome:
    """jetcal toy --sigma 9.8 --estimator mode --method exact -o out"""
    from jetcal.api.studies import run_toy

    return study_outcome(run_toy, output, table, flags.given(settings))


@flags.flags_of(ModelSettings)
def predict_command(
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
    """jetcal predict --sigma 9.8 --points 20,25,30 --method exact"""
    from jetcal.api.models import predict_with_calibrations, save_calibrations_in
    from jetcal.calibration.calibration import load
    from jetcal.study.predictions import model_warnings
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
    for warning in model_warnings(calibrations, ModelSettings.parse(given)):
        print(warning.line, file=sys.stderr)
    return Outcome({name: table[name].tolist() for name in table}, [table, *notes])


@flags.flags_of(SimulationSettings)
def simulate_command(
    output: flags.OutputFile, force: flags.Force = False, **settings: Any
) -> Outcome:
    """jetcal simulate --model calorimeter --events 100000 -o events.root"""
    from jetcal.api.ntuples import simulate

    parsed = SimulationSettings.parse(flags.given(settings))
    refuse_existing(as_path(output), force)
    with progress_display() as progress:
        simulate(output, parsed, progress)
    summary = {"written": [output], "events": parsed.events}
    return Outcome(summary, [f"Wrote {parsed.events:,} events to {output}"])


@flags.flags_of(PaperSettings, Execution, without=["checkpoint_every"])
def paper_command(
    output: flags.OutputDirectory, force: flags.Force = False, **settings: Any
) -> Outcome:
    """jetcal paper -o figures"""
    from jetcal.api.paper import reproduce_paper

    with progress_display() as progress:
        names = reproduce_paper(output, force, progress, flags.given(settings))
    paths = [output / name for name in names]
    return Outcome({"figures": paths}, [f"{path}.png, .pdf and .csv" for path in paths])
