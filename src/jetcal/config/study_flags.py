"""The options of a study that concern its files."""

from pathlib import Path

from pydantic import Field

from jetcal.base.options import Options

CONFIG_HELP = "A TOML file with settings as keys. Those given directly override it."


class StudyFlags(Options):
    """The flags of a study that change what is written, and not the result."""

    config: Path | None = Field(default=None, description=CONFIG_HELP)
    report: bool = Field(
        default=True, description="Write the plots and report.html. On by default."
    )
    force: bool = Field(default=False, description="Replace another run's results.")
    resume: bool = Field(default=False, description="Go on from the last checkpoint.")
