"""The sums of a pass, saved from time to time so that a killed run can go on."""

import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jetcal.base.files import atomic_path, reason
from jetcal.base.findings import Finding
from jetcal.base.version import __version__
from jetcal.execution.job import Sums


@dataclass(frozen=True)
class Checkpoints:
    """Files named `prefix`-STAGE.npz, each with the sums of the first tasks of one pass.

    They are written every `seconds`, and read only if `resume` is set.
    """

    prefix: Path
    resume: bool
    seconds: float

    def _path(self, stage: str) -> Path:
        return Path(f"{self.prefix}-{re.sub(r'[^A-Za-z0-9_]+', '-', stage)}.npz")

    def save(self, stage: str, total: Sums, tasks: int) -> None:
        arrays: dict[str, Any] = {"version": __version__, "tasks": tasks, **total.to_arrays()}
        with atomic_path(self._path(stage)) as scratch:
            np.savez(scratch, **arrays)

    def restore(self, stage: str, total: Sums) -> int:
        """Add what was saved to `total`, and return the number of tasks that this covers."""
        path = self._path(stage)
        if not (self.resume and path.exists()):
            return 0
        try:
            with path.open("rb") as file, np.load(file) as stored:
                arrays = dict(stored)
            version = str(arrays.pop("version"))
            tasks = int(arrays.pop("tasks"))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            return _start_again(stage, f"is damaged ({reason(error)})")
        # Another version may divide the work, or fill the sums, in another way.
        if version != __version__:
            return _start_again(stage, f"is from jetcal {version}, and this is {__version__}")
        total.add_arrays(arrays)
        return tasks


def _start_again(stage: str, cause: str) -> int:
    message = Finding(
        "restarted", f"the checkpoint of the pass {stage!r} {cause}, so that pass starts again"
    )
    message.warn(stacklevel=2)
    return 0
