"""The one rule of every writer: replace only the very bytes that jetcal wrote, and never an input.

What a file looks like proves nothing, since a user may have edited it. The proof is a checksum,
which is kept where the format has room for it:

- behind a ROOT file, and among the keys of a calibration;
- in the manifest of a directory of results;
- for a table or an export, which other programs read, in the user's ledger.
"""

import errno
import hashlib
import json
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from jetcal.base.byte_source import ByteSource, LocalBytes
from jetcal.base.errors import JetcalError
from jetcal.base.file_header import CHECKSUM, checksum_of_values, json_by_lines
from jetcal.base.files import (
    PathLike,
    as_path,
    atomic_path,
    check_writable,
    exists,
    parse_json,
    private_scratch_directory,
    reason,
)
from jetcal.base.root_records import check_seal, checksum, has_key, top_keys

CALIBRATION = "a calibration"
EXPORT = "an export"
TABLE = "a table"
HISTOGRAMS = "a histogram file"
SKIM = "a skim"
FRIEND = "a friend tree"
SIMULATION = "toy events"

ROOT_NOTES = {
    HISTOGRAMS: "jetcal_histograms",
    SKIM: "jetcal_skim",
    FRIEND: "jetcal_input",
    SIMULATION: "jetcal_simulation",
}
"""The name of the text by which each kind of ROOT file says what it is."""

MANIFEST = ".jetcal-run.json"

_CALIBRATION_START = re.compile(rb'\s*\{\s*"format": ?"jetcal calibration"')


def declared_kind(source: ByteSource) -> str | None:
    """What a file says that it is. That tells how to read it, and not whose it is."""
    if _CALIBRATION_START.match(source.head):
        return CALIBRATION
    keys = top_keys(source)
    return next((kind for kind, note in ROOT_NOTES.items() if has_key(keys, note)), None)


def _ledgers() -> Iterator[Path]:
    """In a ledger, the file SIZE/SHA256 names the kind of what jetcal wrote with those bytes."""
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    if Path(state).is_absolute():
        yield Path(state, "jetcal", "written")
    if scratch := private_scratch_directory("written"):  # A batch node may have no home.
        yield scratch


def _note_in_ledger(data: bytes, kind: str) -> None:
    for ledger in _ledgers():
        entry = ledger / str(len(data)) / hashlib.sha256(data).hexdigest()
        with suppress(OSError):
            entry.parent.mkdir(parents=True, exist_ok=True)
            entry.write_text(kind)
            return


def _kind_in_ledger(source: ByteSource) -> str | None:
    for ledger in _ledgers():
        of_this_size = ledger / str(source.size)
        if exists(of_this_size):
            entry = of_this_size / hashlib.sha256(source.read(0, source.size)).hexdigest()
            if exists(entry):
                return entry.read_text()
    return None


def _is_untouched_calibration(source: ByteSource) -> bool:
    text = source.read(0, source.size).decode()
    stored = parse_json(text, CALIBRATION)
    return stored.get(CHECKSUM) == checksum_of_values(stored) and json_by_lines(stored) == text


def proven_kind(path: Path) -> str | None:
    """What jetcal wrote with these very bytes; None if it cannot prove that it did."""
    with suppress(OSError, ValueError, RecursionError, JetcalError):
        if not path.is_file():
            return None
        source = LocalBytes(path)
        kind = declared_kind(source)
        if kind == CALIBRATION:
            return kind if _is_untouched_calibration(source) else None
        if kind:
            return kind if check_seal(source) == "intact" else None
        return _kind_in_ledger(source)
    return None


def file_checksum(path: Path) -> int:
    source = LocalBytes(path)
    return checksum(source, source.size)


@dataclass(frozen=True)
class Manifest:
    """The `run` whose results a directory holds, and their checksums. Format 1 has None."""

    run: str
    checksums: dict[Path, int | None]

    @classmethod
    def read(cls, directory: Path) -> Self:
        try:
            stored = json.loads((directory / MANIFEST).read_text())
            known = stored.get("checksums", {})
            files = {directory / name: known.get(name) for name in stored["files"]}
            inside = [file for file in files if directory.resolve() in file.resolve().parents]
            return cls(stored["run"], {file: files[file] for file in inside})
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return cls("", {})

    def proves(self, path: Path) -> bool:
        with suppress(OSError):
            is_listed = path in self.checksums and path.is_file()
            return is_listed and self.checksums[path] == file_checksum(path)
        return False


def refuse_inputs(outputs: Iterable[Path], inputs: Iterable[PathLike]) -> None:
    """Raise if an output is one of the inputs, under any name."""

    def inode(path: PathLike) -> tuple[int, int]:
        status = Path(path).stat()
        return status.st_dev, status.st_ino

    if present := list(filter(exists, outputs)):
        inodes = set(map(inode, filter(exists, inputs)))
        for output in present:
            if inode(output) in inodes:
                raise JetcalError(f"cannot write {output}: it is one of the inputs")


def not_proven(path: Path) -> JetcalError:
    return JetcalError(
        f"{path} is not from jetcal, or may have been changed since, and jetcal replaces only "
        "what it wrote; choose another name, or remove the file yourself"
    )


def check_replaceable(path: Path, kind: str, force: bool = False) -> None:
    """Raise unless `path` is free or holds jetcal's `kind`, or with `force` any of its kinds."""
    if not exists(path) or not path.is_file() or path.stat().st_size == 0:
        return
    found = proven_kind(path)
    if found is None:
        raise not_proven(path)
    if found != kind and not force:
        raise JetcalError(f"{path} holds {found}, not {kind}; choose another name")


def write_own_files(contents: Mapping[Path, bytes], kind: str) -> None:
    """Write none of the files unless all may be written."""
    for path, data in contents.items():
        if not _holds(path, data):
            check_replaceable(path, kind)
    for path, data in contents.items():
        with atomic_path(path) as scratch:
            scratch.write_bytes(data)
        if kind != CALIBRATION:
            _note_in_ledger(data, kind)


def _holds(path: Path, data: bytes) -> bool:
    with suppress(OSError):
        return path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data
    return False


def refuse_existing(path: Path, force: bool) -> None:
    if exists(path) and not force:
        raise JetcalError(f"{path} exists; replace it with --force")


@contextmanager
def claimed_file(
    output: PathLike, kind: str, force: bool, inputs: Iterable[PathLike] = ()
) -> Iterator[Path]:
    """Check before long work that its result may be written, and keep other runs from it."""
    path = as_path(output, "output")
    check_writable(path.parent)
    refuse_inputs([path], inputs)
    with locked(path.parent / f".{path.name}.lock", path):
        check_replaceable(path, kind, force)
        yield path


def _is_taken(descriptor: int) -> bool:
    """Try to lock. Some network file systems have no locks, and the work then goes on without."""
    try:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in (errno.EWOULDBLOCK, errno.EACCES)
    return False


def _acquire(lock_file: Path, output: Path, cleanup: ExitStack) -> bool:
    """False if the previous holder removed the file or its directory meanwhile."""
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileNotFoundError):
        file = cleanup.enter_context(lock_file.open("ab"))
        if _is_taken(file.fileno()):
            raise JetcalError(
                f"another jetcal run is writing to {output}; wait for it, or choose another name"
            )
        return os.path.samestat(os.fstat(file.fileno()), lock_file.stat())
    return False


@contextmanager
def locked(lock_file: Path, output: Path) -> Iterator[None]:
    """Hold `lock_file` for the sake of `output`. Directories made for it go again if left empty."""
    made = [parent for parent in lock_file.absolute().parents if not parent.exists()]
    with ExitStack() as cleanup:
        try:
            while not _acquire(lock_file, output, cleanup):
                cleanup.close()
        except OSError as error:
            raise JetcalError(f"cannot write {output}: {reason(error)}") from error
        try:
            yield
        finally:
            with suppress(OSError):
                lock_file.unlink()
                for directory in made:
                    directory.rmdir()
