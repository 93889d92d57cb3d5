"""An output directory, which holds the whole results of one run and never a mixture."""

import json
import shutil
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from jetcal.base.byte_source import LocalBytes
from jetcal.base.errors import JetcalError, JetcalWarning
from jetcal.base.files import PARTIAL_PREFIX, PathLike, as_path, check_writable, reason, write_text
from jetcal.base.locks import locked
from jetcal.base.own_files import MANIFEST, own_kind
from jetcal.base.root_records import checksum

_LOCK, _CHECKPOINTS = ".jetcal-lock", ".jetcal-checkpoints"
# Programs look for these by name, so the user's own file of such a name stops a run.
_RESULTS = (
    *("calibration_*.json", "summary.json", "histograms.root", "report.html"),
    *(
        "closure.csv",
        "feature_closure.csv",
        "steps.csv",
        "scan.csv",
        "figure_*.csv",
        "comparison.csv",
    ),
)


def _checksum(path: Path) -> int:
    with closing(LocalBytes(path)) as source:
        return checksum(source, source.size)


def _read_manifest(directory: Path) -> tuple[str, list[Path]]:
    """The run whose results a directory holds, and those of its files that nobody has changed."""
    try:
        stored = json.loads((directory / MANIFEST).read_text())
        run, names, checksums = stored["run"], stored["files"], stored.get("checksums", {})
        files = {directory / name: checksums.get(name) for name in names}
        inside = [f for f in files if directory.resolve() in f.resolve().parents and f.is_file()]
        return run, [file for file in inside if files[file] in (None, _checksum(file))]
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return "", []


def is_result(path: Path) -> bool:
    return path in _read_manifest(path.parent)[1]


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
        self.path, self._run = path, run
        owner, listed = _read_manifest(path)
        present = sorted({found for pattern in _RESULTS for found in path.glob(pattern)})
        sources = {Path(source).resolve() for source in inputs}
        if clash := [found for found in present if found.resolve() in sources]:
            raise JetcalError(
                f"{clash[0]} is an input, and would be replaced; choose another directory"
            )
        if present and owner != run and not force:
            raise JetcalError(
                f"{path} holds another run's results ({present[0].name}); choose another "
                "directory, or replace them with --force"
            )
        self._owned = [file for file in listed if file.resolve() not in sources]
        self._replaceable = {*self._owned, *filter(own_kind, present)}
        if foreign := [file for file in present if file not in self._replaceable]:
            raise JetcalError(
                f"{foreign[0]} is not from jetcal, which replaces only what it wrote; choose "
                "another directory, or remove the file yourself"
            )
        unfinished = (
            p for p in path.glob(f"{_CHECKPOINTS}/*") if not p.name.startswith((run, "."))
        )
        if not force and any(unfinished):
            raise JetcalError(
                f"{path} holds an unfinished run with other settings or inputs; resume it as "
                "it was started, or replace it with --force"
            )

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
        while place.exists() and place not in self._replaceable:
            if place.is_file() and place.read_bytes() == new.read_bytes():
                break
            place = place.with_suffix(f".jetcal{place.suffix}")
        if place != self.path / name:
            message = f"{self.path / name} is yours and stays as it is; jetcal's is {place.name}"
            warnings.warn(message, JetcalWarning, stacklevel=2)
        return place

    def _move_in(self, scratch: Path) -> None:
        """Replace the earlier results, by renaming alone.

        summary.json is removed first and put in place last, so that it marks a complete set.
        """
        files = sorted(
            filter(Path.is_file, scratch.rglob("*")), key=lambda f: f.name == "summary.json"
        )
        places = {file: self._place_for(file.relative_to(scratch), file) for file in files}
        checksums = {str(at.relative_to(self.path)): _checksum(file) for file, at in places.items()}
        manifest = {"run": self._run, "files": list(checksums), "checksums": checksums}
        write_text(scratch / MANIFEST, json.dumps(manifest))
        for place in places.values():
            place.parent.mkdir(exist_ok=True)
        for old in reversed(self._owned):
            old.unlink(missing_ok=True)
        for file, place in {scratch / MANIFEST: self.path / MANIFEST, **places}.items():
            file.replace(place)
        for leftover in (self.path / _CHECKPOINTS, *self.path.glob(f"{PARTIAL_PREFIX}*/")):
            shutil.rmtree(leftover, ignore_errors=True)
