"""The commands that lead from ntuples to corrections.

The docstring of each is the example in its help.
"""

from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any

import typer

from jetcal.base.byte_source import LocalBytes
from jetcal.base.errors import JetcalError
from jetcal.base.files import as_path
from jetcal.base.own_files import CALIBRATION, declared_kind
from jetcal.base.urls import is_url
from jetcal.cli import flags
from jetcal.cli.studies import FullTable, study_outcome
from jetcal.cli.terminal import Outcome, progress_display
from jetcal.config.input_options import InputOptions
from jetcal.config.run_options import CompareOptions, Execution, StudyFlags
from jetcal.config.settings import FIXED_BY_CALIBRATION, FileSettings, SampleSettings
from jetcal.exports.options import ExportOptions


@flags.flags_of(InputOptions)
def inspect_command(
    file: Annotated[str, typer.Argument(metavar="FILE")], **settings: Any
) -> Outcome:
    """jetcal inspect events.root"""
    from jetcal.api.inspecting import inspect_file
    from jetcal.base.display import Displayed

    printouts, command = inspect_file(file, flags.given(settings))
    tables = [each._printout() if isinstance(each, Displayed) else each for each in printouts]
    summary = {"tables": [table.as_dict() for table in tables], "command": command}
    advice = [f"\nTo calibrate these jets, try:\n{command}"] if command else []
    return Outcome(summary, [*printouts, *advice])


@flags.flags_of(SampleSettings, FileSettings, StudyFlags, Execution)
def derive_command(
    output: flags.OutputDirectory,
    files: flags.OptionalFiles = None,
    table: FullTable = False,
    **settings: Any,
) -> Outcome:
    """jetcal derive nano*.root --bins 30,50,80,120,200,800 --by abseta=0,1.3,2.5 -o out"""
    from jetcal.api.studies import derive_files

    return study_outcome(derive_files, output, table, {"files": files, **flags.given(settings)})


def _is_calibration(name: str) -> bool:
    """Any other JSON file that exists is a fileset."""
    if is_url(name) or not name.lower().endswith(".json"):
        return False
    try:
        return declared_kind(LocalBytes(as_path(name))) == CALIBRATION
    except OSError:
        return True


@flags.flags_of(SampleSettings, FileSettings, StudyFlags, Execution, without=FIXED_BY_CALIBRATION)
def closure_command(
    calibration: flags.CalibrationFile,
    output: flags.OutputDirectory,
    files: flags.OptionalFiles = None,
    table: FullTable = False,
    **settings: Any,
) -> Outcome:
    """jetcal closure out/calibration_median.json other*.root --tolerance 0.01 -o check"""
    from jetcal.api.studies import closure_files

    if files and _is_calibration(files[-1]) and not str(calibration).lower().endswith(".json"):
        raise JetcalError(
            f"the calibration comes first: jetcal closure {files[-1]} {calibration} ..."
        )
    further = list(takewhile(_is_calibration, files or []))
    inputs = {"calibration": [calibration, *further], "files": (files or [])[len(further) :]}
    return study_outcome(closure_files, output, table, {**inputs, **flags.given(settings)})


_ITEMS = typer.Argument(
    metavar="A B ...",
    help=(
        "Calibrations, directories of studies, correctionlib files as FILE:NAME, or CMS text as a "
        "file, a directory or A.txt,B.txt. Ratios are to the first."
    ),
)


@flags.flags_of(CompareOptions)
def compare_command(
    items: Annotated[list[str], _ITEMS], output: flags.OutputDirectory, **settings: Any
) -> Outcome:
    """jetcal compare pythia herwig jet_jerc.json.gz:Summer22_V3_MC_L1L2L3Res_AK4PFPuppi -o both"""
    from jetcal.api.comparing import compare

    table = compare(items, output, **flags.given(settings))
    start = f"; start with {output / 'report.html'}" if settings["report"] is not False else ""
    return Outcome(table._printout().as_dict(), [table, f"Results are in {output}{start}"])


_OUTSIDE_HELP = "Beyond the by edges, raw or nearest. By default as the calibration was derived."
_USED = {"preset", "tree", "unit", "variable", "friend", "skip_bad_files"}
_USED |= {"reco", "reco_mass", "reco_eta", "quantity"}


@flags.flags_of(InputOptions, without=set(InputOptions.model_fields) - _USED)
def apply_command(
    calibration: flags.CalibrationFile,
    files: flags.Files,
    output: flags.OutputDirectory,
    force: flags.Force = False,
    outside: Annotated[str | None, typer.Option(metavar="NAME", help=_OUTSIDE_HELP)] = None,
    **settings: Any,
) -> Outcome:
    """jetcal apply out/calibration_median.json data*.root -o friends"""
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


@flags.flags_of(ExportOptions)
def export_command(
    calibration: flags.CalibrationFile,
    output: Annotated[
        str,
        typer.Option(
            "-o",
            "--output",
            metavar="FILE",
            help="The file to write, or DIR/ for all levels as CMS text.",
        ),
    ],
    **settings: Any,
) -> Outcome:
    """jetcal export out/calibration_median.json --format correctionlib -o jec.json.gz"""
    from jetcal.api.exporting import export

    flags.refuse_replacing_results(Path(output))
    paths = export(calibration, output, **flags.given(settings))
    return Outcome({"written": paths}, [f"Wrote {path}" for path in paths])
