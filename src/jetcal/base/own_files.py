"""The one rule of every writer: replace only what jetcal itself wrote, and never an input.

A file is recognised by its content, so that those of earlier releases are too.
"""

import gzip
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from jetcal.base.byte_source import ByteSource, LocalBytes
from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike, as_path, check_writable, exists
from jetcal.base.locks import locked
from jetcal.base.root_records import has_key, top_keys

CALIBRATION, EXPORT, TABLE, SUMMARY = "a calibration", "an export", "a table", "a summary"
HISTOGRAMS, SKIM, FRIEND, SIMULATION = "a histogram file", "a skim", "a friend tree", "toy events"
REPORT = "a report"

SIMULATION_NOTE = "jetcal_simulation"
MANIFEST = ".jetcal-run.json"
"""Lists the files that jetcal wrote into a directory of results."""

_ROOT_NOTES = {
    "jetcal_histograms": HISTOGRAMS,
    "jetcal_skim": SKIM,
    "jetcal_input": FRIEND,
    SIMULATION_NOTE: SIMULATION,
}
_TEXT_STARTS = {
    CALIBRATION: r'\s*\{\s*"format": ?"jetcal calibration"',
    SUMMARY: r'\s*\{\s*"format": ?"jetcal (scan )?summary"',
    # CMS text has no place for a comment, but the formulas and the edge of -99 are jetcal's own.
    EXPORT: r'\{\s*"schema_version": ?2,[^{]*?(\{[^{]*?)?(by|inversion,) jetcal \d'
    r"|\{2 JetEta \w+ 1 \w+ (\(\[0\]\+\(\(x-\[1\]\)\*\(\[2\]|\[2\]\+min\(max)"
    r"|(\[Statistical\]\n)?\{[12] JetEta .*\n-99\.0 ",
    TABLE: r"(.*,)?(estimator,(.*,)?x,.*(closure|response)|truth,reco,weight,event|name,eta,reco,)",
    REPORT: r"(?is)<!doctype html>.*?<title>Jet calibration (report|comparison)",
}
_HEAD_BYTES = 4096


def own_root_kind(source: ByteSource) -> str | None:
    keys = top_keys(source)
    return next((kind for note, kind in _ROOT_NOTES.items() if has_key(keys, note)), None)


def _simulation_of_release_1(source: ByteSource) -> str | None:
    """Those files have no note, so they are known by uproot's stream name and their branches."""
    start = source.read(0, _HEAD_BYTES * 8)
    marks = (b"dynamic.root", b"Pileup_nTrueInt", b"Jet_genJetIdx", b"Jet_rawFactor")
    return SIMULATION if all(mark in start for mark in marks) and b"Jet_mass" not in start else None


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(_HEAD_BYTES)
    if start.startswith(b"\x1f\x8b"):
        with gzip.open(path) as unzipped:
            return unzipped.read(_HEAD_BYTES)
    return start


def own_kind(path: Path) -> str | None:
    """What jetcal wrote to this file; None if it is someone else's, or cannot be read."""
    try:
        if not path.is_file():
            return None
        if (start := _head(path)).startswith(b"root"):
            with closing(LocalBytes(path)) as source:
                return own_root_kind(source) or _simulation_of_release_1(source)
    except (OSError, EOFError, zlib.error):
        return None
    text = start.decode(errors="replace")
    return next((kind for kind, pattern in _TEXT_STARTS.items() if re.match(pattern, text)), None)


def starts_with(path: Path, text: str) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(len(text.encode())) == text.encode()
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


def check_replaceable(path: Path, kind: str, force: bool = False) -> None:
    """Raise unless `path` is free or holds a `kind`, or with `force` anything from jetcal."""
    if not exists(path) or not path.is_file() or path.stat().st_size == 0:
        return
    if (found := own_kind(path)) is None:
        raise JetcalError(
            f"{path} exists, and jetcal replaces only what it wrote; choose another name, or "
            "remove the file yourself"
        )
    if found != kind and not force:
        raise JetcalError(f"{path} holds {found}, not {kind}; choose another name")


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
