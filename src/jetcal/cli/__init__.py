"""The command line: a thin function for each command, in a module for each group of them."""

import importlib
import os
import re
import sys
from collections.abc import Callable
from inspect import Parameter, Signature, signature  # The name inspect is a command here.
from typing import Annotated, Any

import typer

from jetcal.base.errors import JetcalError, printable
from jetcal.base.files import exists
from jetcal.base.version import __version__
from jetcal.cli.grouped_help import COMMAND_GROUPS, GroupedCommands, GroupedFlags
from jetcal.cli.process import prepare, run_to_the_end
from jetcal.cli.terminal import Outcome, is_quiet, present

COMMANDS = {name: text for group in COMMAND_GROUPS.values() for name, text in group.items()}

BAD_INPUT = 2

_SHARED_FLAGS = {
    "as_json": typer.Option("--json", help="Print the summary as JSON."),
    "quiet": typer.Option("-q", "--quiet", help="Print no table and no progress, only warnings."),
}
_LIST_FLAGS = ("--bins", "--points", "--corrected-parameters", "--by")
_PART_OF_A_LIST = re.compile(r"[-−]?(inf|[\d.][-+−\d.,eE]*(inf)?)[,\]]*|[,\]]")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jetcal {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Calibrate jets by numerical inversion.

    Exit status: 0 done, 2 bad input, 3 closure outside --tolerance.
    """


def _presented(run: Callable[..., Outcome]) -> Callable[..., None]:
    """The command with --json and --quiet."""

    def command(*, as_json: bool, quiet: bool, **arguments: Any) -> None:
        is_quiet.set(quiet)
        outcome = run(**arguments)
        present(outcome, as_json, quiet)
        raise typer.Exit(outcome.status)

    shared = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=False, annotation=Annotated[bool, option])
        for name, option in _SHARED_FLAGS.items()
    ]
    parameters = [*signature(run).parameters.values(), *shared]
    setattr(command, "__signature__", Signature(parameters))  # noqa: B010
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def _app(chosen: str | None) -> typer.Typer:
    """Only the chosen command is imported; the others need just their line in the help."""
    app = typer.Typer(
        cls=GroupedCommands,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback(epilog="Example: jetcal toy -o out")(_root)
    for module, summaries in COMMAND_GROUPS.items():
        for name, summary in summaries.items():
            if name != chosen:
                app.command(name, help=summary, short_help=summary)(lambda: None)
                continue
            command = getattr(importlib.import_module(f"jetcal.cli.{module}"), f"{name}_command")
            example = f"\b\nExample:\n  {command.__doc__}"
            app.command(name, cls=GroupedFlags, help=summary, epilog=example)(_presented(command))
    return app


def _with_lists_joined(words: list[str]) -> list[str]:
    """The shell hands over ``--bins 30 50 80`` as four words."""
    joined: list[str] = []
    for word in words:
        in_a_list = any(
            joined[-2:-1] == [flag] or "".join(joined[-1:]).startswith(f"{flag}=")
            for flag in _LIST_FLAGS
        )
        if in_a_list and _PART_OF_A_LIST.fullmatch(word) and not exists(word):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def main() -> None:
    prepare()
    # A shell that asks for completions passes the words so far in one of these variables.
    typed = (os.environ.get("COMP_WORDS") or os.environ.get("_TYPER_COMPLETE_ARGS", "")).split()
    words = typed[1:] if "_JETCAL_COMPLETE" in os.environ else _with_lists_joined(sys.argv[1:])
    chosen = next((word for word in words if not word.startswith("-")), None)
    try:
        _app(chosen)(words, prog_name="jetcal")
    except JetcalError as error:
        print(printable(f"Error: {error}"), file=sys.stderr)
        sys.exit(BAD_INPUT)


def run() -> None:
    """What the jetcal script and ``python -m jetcal`` call."""
    run_to_the_end(main)
