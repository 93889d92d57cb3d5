"""The options of a study or a comparison that concern its files."""

from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field

from jetcal.base.options import Options
from jetcal.config.input_options import as_definitions

CONFIG_HELP = "A TOML file with settings as keys. Those given directly override it."


class _OutputFlags(Options):
    report: bool = Field(
        default=True, description="Write the plots and report.html. On by default."
    )
    label: str | None = Field(
        default=None,
        max_length=200,
        description=(
            "Label the plots, in the experiment's style: 'CMS Simulation, 13.6 TeV, AK4 PUPPI'."
        ),
    )
    force: bool = Field(default=False, description="Replace another run's results.")


class StudyFlags(_OutputFlags):
    """The flags of a study that change what is written, and not the result."""

    config: Path | None = Field(default=None, description=CONFIG_HELP)
    resume: bool = Field(default=False, description="Go on from the last checkpoint.")


class CompareOptions(_OutputFlags):
    at: Annotated[dict[str, float], BeforeValidator(as_definitions)] = Field(
        default_factory=dict,
        description=(
            "NAME=VALUE: compare at this value of a variable, such as rho=20. By default at that "
            "of typical jets. Repeatable."
        ),
    )
