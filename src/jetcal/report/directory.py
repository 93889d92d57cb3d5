"""An output directory, which holds the whole results of one run and never a mixture."""

import json
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from jetcal.base.errors import JetcalError
from jetcal.base.files import PARTIAL_PREFIX, PathLike, as_path, check_writable, reason, write_text
from jetcal.base.findings import Finding
from jetcal.base.own_files import MANIFEST, Manifest, file_checksum, locked, not_proven, proven_kind

_LOCK = ".jetcal-lock"
_CHECKPOINTS = ".jetcal-checkpoints"
# Programs look for these by name, so the user's own file of such a name stops a run.
_RESULTS = (
    *("calibration_*.json", "summary.json", "histograms.root", "report.html"),
    *(
        "closure.csv",
        "feature_closure.csv",
        "mass_closure.csv",
        "eta_closure.csv",
        "steps.csv",
        "scan.csv",
        "figure_*.csv",
        "comparison.csv",
    ),
)


def is_result(path: Path) -> bool:
    return Manifest.read(path.parent).proves(path)


@contextmanager
def locked_directory(output: PathLike) -> Iterator[Path]:
    """Keeps other runs out of the directory. An `OutputDirectory` is to be used inside this."""
    path = as_path(output, "output")
    check_writable(path)
    with locked(path / _LOCK, path):
        yield path


class OutputDirectory:
    """The directory for the results of the run with the fingerprint `run`.

    It is checked at once, so that no work is wasted, and changed only by `publishing`. A file that
    jetcal did not write, or that is one of the `inputs`, is never replaced.
    """

    def __init__(
        self, path: Path, run: str, force: bool = False, inputs: Sequence[PathLike] = ()
    ) -> None:
        self.path = path
        self._run = run
        self._inputs = {Path(source).resolve() for source in inputs}
        self._manifest = Manifest.read(path)
        present = sorted({found for pattern in _RESULTS for found in path.glob(pattern)})
        if clash := [found for found in present if found.resolve() in self._inputs]:
            raise JetcalError(
                f"{clash[0]} is an input, and would be replaced; choose another directory"
            )
        if present and self._manifest.run != run and not force:
            raise JetcalError(
                f"{path} holds another run's results ({present[0].name}); choose another "
                "directory, or replace them with --force"
            )
        for file in present:
            if not self._is_replaceable(file):
                raise not_proven(file)
        unfinished = (
            p for p in path.glob(f"{_CHECKPOINTS}/*") if not p.name.startswith((run, "."))
        )
        if not force and any(unfinished):
            raise JetcalError(
                f"{path} holds an unfinished run with other settings or inputs; resume it as "
                "it was started, or replace it with --force"
            )

    def _is_replaceable(self, file: Path) -> bool:
        """Asked again at the end of the run, since a file may have been edited meanwhile."""
        if file.resolve() in self._inputs:
            return False
        is_named_as_result = any(map(file.match, _RESULTS))
        return self._manifest.proves(file) or (is_named_as_result and proven_kind(file) is not None)

    @property
    def checkpoint_prefix(self) -> Path:
        return self.path / _CHECKPOINTS / self._run

    @property
    def has_checkpoint(self) -> bool:
        return any(self.path.glob(f"{_CHECKPOINTS}/{self._run}-*"))

    @contextmanager
    def publishing(self) -> Iterator[Path]:
        """Yield a scratch directory, whose files replace the earlier results if all goes well."""
        scratch = self.path / f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}"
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

    def _place_for(self, name: Path, new: Path) -> Path:
        """Beside the user's own file of that name, if there is one and it differs."""
        place = self.path / name
        while place.exists() and not self._is_replaceable(place):
            if place.is_file() and place.read_bytes() == new.read_bytes():
                break
            place = place.with_suffix(f".jetcal{place.suffix}")
        if place != self.path / name:
            message = Finding(
                "kept_user_file",
                f"{self.path / name} is yours and stays as it is; jetcal's is {place.name}",
            )
            message.warn(stacklevel=2)
        return place

    def _move_in(self, scratch: Path) -> None:
        """Replace the earlier results, by renaming alone.

        summary.json is removed first and put in place last, so that it marks a complete set.
        """
        files = sorted(
            filter(Path.is_file, scratch.rglob("*")), key=lambda f: f.name == "summary.json"
        )
        places = {file: self._place_for(file.relative_to(scratch), file) for file in files}
        checksums = {
            str(at.relative_to(self.path)): file_checksum(file) for file, at in places.items()
        }
        manifest = {"run": self._run, "files": list(checksums), "checksums": checksums}
        write_text(scratch / MANIFEST, json.dumps(manifest))
        for place in places.values():
            place.parent.mkdir(exist_ok=True)
        for old in filter(self._is_replaceable, reversed(self._manifest.checksums)):
            old.unlink(missing_ok=True)
        for file, place in {scratch / MANIFEST: self.path / MANIFEST, **places}.items():
            file.replace(place)
        for leftover in (self.path / _CHECKPOINTS, *self.path.glob(f"{PARTIAL_PREFIX}*/")):
            shutil.rmtree(leftover, ignore_errors=True)
