"""The command line: one thin module for each command."""

import importlib
import sys
from typing import Annotated

import typer

from jetcal.base.errors import JetcalError
from jetcal.base.version import __version__
from jetcal.cli.process import prepare, run_to_the_end

COMMANDS = {
    "toy": "Run the whole study on toy jets.",
    "predict": "Predict closure and resolution, with no sampling.",
    "paper": "Reproduce the six figures of arXiv:1609.05195.",
    "simulate": "Write toy events in NanoAOD layout.",
    "inspect": "Show what an ntuple, histogram file or calibration holds.",
    "skim": "Write matched jets as a flat tree.",
    "derive": "Derive a calibration from ntuples, and measure its closure.",
    "closure": "Measure a saved calibration's closure on other files.",
    "apply": "Write friend trees with calibrated jets.",
    "export": "Write a calibration for correctionlib or as CMS text.",
    "fill": "Histogram one shard of the input.",
    "merge": "Add histogram files.",
    "scan": "Repeat a study over a grid of settings.",
}

BAD_INPUT = 2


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


def _app(chosen: str | None) -> typer.Typer:
    """Only the chosen command is imported; the others need just their line in the help."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback(epilog="Example: jetcal toy -o out")(_root)
    for name, summary in COMMANDS.items():
        if name == chosen:
            module = importlib.import_module(f"jetcal.cli.{name}")
            app.command(name, help=summary, epilog=f"\b\nExample:\n  {module.EXAMPLE}")(module.run)
        else:
            app.command(name, help=summary, short_help=summary)(lambda: None)
    return app


def main() -> None:
    prepare()
    chosen = next((word for word in sys.argv[1:] if not word.startswith("-")), None)
    try:
        _app(chosen)(prog_name="jetcal")
    except JetcalError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)


def run() -> None:
    """What the jetcal script and ``python -m jetcal`` call."""
    run_to_the_end(main)
