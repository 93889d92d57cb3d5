"""The options that change no result: where the work runs, and what it writes."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from jetcal.base.options import Options
from jetcal.config.input_options import as_definitions


class Execution(Options):
    """Threads or a Dask cluster. None of these settings changes a result."""

    threads: int | None = Field(
        default=None, ge=1, le=1024, description="Threads; by default the CPUs this job may use."
    )
    workers: int | None = Field(
        default=None,
        ge=1,
        le=1024,
        description="Run on a local Dask cluster of this many processes.",
    )
    scheduler: str | None = Field(
        default=None, description="Run on the Dask cluster at this address."
    )
    checkpoint_every: float = Field(
        default=30.0, ge=0, description="Seconds between the checkpoints that --resume uses."
    )

    @model_validator(mode="after")
    def _check_cluster(self) -> Self:
        if self.workers and self.scheduler:
            raise ValueError("give workers or scheduler, not both")
        return self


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
