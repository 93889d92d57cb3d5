"""Flags made from the fields of settings, so that each is defined and described once."""

import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from pydantic.fields import FieldInfo

from jetcal.base.errors import JetcalError
from jetcal.base.files import as_path
from jetcal.base.findings import Finding
from jetcal.base.options import Options
from jetcal.config.run_options import CONFIG_HELP
from jetcal.report.directory import is_result

Command = TypeVar("Command", bound=Callable[..., Any])

OutputDirectory = Annotated[
    Path, typer.Option("-o", "--output", metavar="DIR", help="The directory for the results.")
]
OutputFile = Annotated[
    Path, typer.Option("-o", "--output", metavar="FILE", help="The file to write.")
]
CalibrationFile = Annotated[
    Path,
    typer.Argument(
        metavar="CALIBRATION", help="A calibration_*.json file, or a study's directory."
    ),
]
_FILES = typer.Argument(
    metavar="FILE...", help="Files, globs, directories, @lists, FILE:TREE or URLs."
)
Files = Annotated[list[str], _FILES]
OptionalFiles = Annotated[list[str] | None, _FILES]
Config = Annotated[Path | None, typer.Option(metavar="FILE", help=CONFIG_HELP)]
Force = Annotated[bool, typer.Option("--force", help="Replace what is there already.")]


_REPEATABLE = (
    "estimator",
    "by",
    "cut",
    "variable",
    "feature",
    "difference",
    "friend",
    "select_truth",
    "select_reco",
    "at",
)
_METAVARS = {
    "N": ("jets", "events", "seed", "threads", "workers", "iterations", "leading"),
    "NAME": (
        "estimator",
        "method",
        "extrapolation",
        "outside",
        "preset",
        "tree",
        "unit",
        "model",
        "format",
        "name",
        "quantity",
    ),
    "NAME=X": ("at",),
    "TEXT": ("label",),
    "NAME,...": ("axes",),
    "TREE|FILES": ("friend",),
    "X,X,...": ("bins", "points", "corrected_parameters"),
    "NAME=EDGES": ("by",),
    "NAME=EXPR": ("variable",),
    "NAME[=EXPR]": ("feature",),
    "NAME=FILE": ("difference",),
    "FILE[:NAME]": ("after",),
    "FILE": ("config",),
    "ADDRESS": ("scheduler",),
    "EXPR": (
        "truth",
        "reco",
        "truth_mass",
        "reco_mass",
        "truth_eta",
        "truth_phi",
        "reco_eta",
        "reco_phi",
        "weight",
        "cut",
        "match_index",
        "select_truth",
        "select_reco",
        "dr",
        "threshold_on",
        "event",
    ),
}


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    """The flag for a setting. Its value stays text, or None, for `Options` to check."""
    flag = "--" + name.replace("_", "-")
    text = field.description or ""
    default = field.get_default()
    if field.annotation is bool:
        names = flag if name in ("force", "resume") else f"{flag}/--no-{flag[2:]}"
        annotation: Any = Annotated[bool | None, typer.Option(names, help=text)]
    else:
        if default is not None and isinstance(default, str | int | float | list):
            text += f" [default: {', '.join(default) if isinstance(default, list) else default}]"
        metavar = next((word for word, names in _METAVARS.items() if name in names), "X")
        annotation = Annotated[list[str] | None, typer.Option(flag, metavar=metavar, help=text)]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def flags_of(*models: type[Options], without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Give a command a flag for each field of `models`. It gets them as its ``**settings``."""

    def add_flags(command: Command) -> Command:
        fields: dict[str, FieldInfo] = {}
        for model in models:
            fields = {**fields, **model.model_fields, **fields}
        own = list(inspect.signature(command).parameters.values())[:-1]
        skipped = {*without, *(parameter.name for parameter in own)}
        parameters = [*own, *(_parameter(n, f) for n, f in fields.items() if n not in skipped)]
        setattr(command, "__signature__", inspect.Signature(parameters))  # noqa: B010
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return add_flags


def given(settings: dict[str, Any]) -> dict[str, Any]:
    """The flags that were on the command line."""
    found = {name: value for name, value in settings.items() if value not in (None, [])}
    for name, values in found.items():
        if isinstance(values, list) and name not in _REPEATABLE:
            found[name] = values[-1]
            if len(set(values)) > 1:
                flag = "--" + name.replace("_", "-")
                message = Finding(
                    "unused_setting",
                    f"{flag} is given {len(values)} times, and only {values[-1]!r} is used",
                )
                message.warn(stacklevel=2)
    return found


def refuse_replacing_results(output: Path | None) -> None:
    """Raise if an export or a table would overwrite the file of a study."""
    if output is not None and is_result(as_path(output)):
        raise JetcalError(f"{output} is a calibration or a study's result; choose another name")
