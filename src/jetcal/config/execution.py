"""The settings that say where the work runs."""

from typing import Self

from pydantic import Field, model_validator

from jetcal.base.options import Options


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
