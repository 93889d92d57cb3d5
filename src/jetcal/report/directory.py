"""An output directory, which holds the whole results of one run and never a mixture."""

import json
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from jetcal.base.errors import JetcalError
from jetcal.base.files import PARTIAL_PREFIX, PathLike, check_writable, reason, write_text

_MANIFEST = ".jetcal-run.json"
_CHECKPOINTS = ".jetcal-checkpoints"
_RESULTS = ("calibration_*.json", "closure.csv", "summary.json", "histograms.root", "report.html")
_RESULTS_AND_NAMESAKES = (
    *_RESULTS,
    "config.toml",
    "feature_closure.csv",
    "steps.csv",
    "scan.csv",
    "figure_*.csv",
)


def _read_manifest(directory: Path) -> tuple[str, list[Path]]:
    """The run whose results a directory holds, and their files."""
    try:
        stored = json.loads((directory / _MANIFEST).read_text())
        files = [directory / name for name in stored["files"]]
        return stored["run"], [f for f in files if directory.resolve() in f.resolve().parents]
    except (OSError, ValueError, KeyError, TypeError):
        return "", []


def is_result(path: Path) -> bool:
    return path in _read_manifest(path.parent)[1]


class OutputDirectory:
    """The directory for the results of the run with the fingerprint `run`.

    It is checked at once, so that no work is wasted, and changed only by `publishing`.
    """

    def __init__(
        self, path: PathLike, run: str, force: bool = False, inputs: Sequence[PathLike] = ()
    ) -> None:
        self.path, self._run = Path(path), run
        check_writable(self.path)
        owner, self._owned = _read_manifest(self.path)
        present = {found for pattern in _RESULTS_AND_NAMESAKES for found in self.path.glob(pattern)}
        sources = {Path(source).resolve() for source in inputs}
        if clash := [found for found in present if found.resolve() in sources]:
            raise JetcalError(
                f"{clash[0]} is an input, and would be replaced; choose another directory"
            )
        if force:
            return
        if present and owner != run:
            raise JetcalError(
                f"{self.path} holds another run's results ({min(present).name}); choose another "
                "directory, or replace them with --force"
            )
        if any(not p.name.startswith((run, ".")) for p in self.path.glob(f"{_CHECKPOINTS}/*")):
            raise JetcalError(
                f"{self.path} holds an unfinished run with other settings or inputs; resume it as "
                "it was started, or replace it with --force"
            )

    @property
    def checkpoint_prefix(self) -> Path:
        return self.path / _CHECKPOINTS / self._run

    @contextmanager
    def publishing(self) -> Iterator[Path]:
        """Yield a scratch directory, whose files replace the earlier results if all goes well."""
        scratch = self.path / f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}"
        is_new = not self.path.exists()
        try:
            scratch.mkdir(parents=True)
            yield scratch
            self._move_in(scratch)
        except (OSError, JetcalError) as error:
            cause = error if isinstance(error, OSError) else error.__cause__
            if not isinstance(cause, OSError):
                raise
            raise JetcalError(
                f"cannot write the results in {self.path}: {reason(cause)}"
            ) from error
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
            if is_new:
                with suppress(OSError):
                    self.path.rmdir()

    def _move_in(self, scratch: Path) -> None:
        """Replace the earlier results, by renaming alone.

        summary.json is removed first and put in place last, so that it marks a complete set.
        """
        files = [file.relative_to(scratch) for file in scratch.rglob("*") if file.is_file()]
        files.sort(key=lambda file: file.name == "summary.json")
        write_text(
            scratch / _MANIFEST, json.dumps({"run": self._run, "files": list(map(str, files))})
        )
        for file in files:
            (self.path / file).parent.mkdir(exist_ok=True)
        for old in reversed(self._owned):
            old.unlink(missing_ok=True)
        for file in (Path(_MANIFEST), *files):
            (scratch / file).replace(self.path / file)
        for leftover in (self.path / _CHECKPOINTS, *self.path.glob(f"{PARTIAL_PREFIX}*/")):
            shutil.rmtree(leftover, ignore_errors=True)
