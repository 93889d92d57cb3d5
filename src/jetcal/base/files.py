"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import json
import os
import re
import tempfile
import tomllib
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.urls import is_url

PathLike = str | os.PathLike[str]

PARTIAL_PREFIX = ".partial-"

_MOST_DEPTH = 20
# Parsed, a value takes some 40 bytes and a list or table up to 250, however short their text is.
_MOST_JSON_VALUES = 25_000_000
_MOST_JSON_CONTAINERS = 5_000_000
_MOST_TOML_VALUES = 1_000_000
_NTUPLE_MAGIC = {b"root": "ROOT", b"PAR1": "Parquet", b"PK\3\4": "npz", b"\x89HDF": "HDF5"}

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKED_ENCODINGS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def reason(error: BaseException) -> str:
    """An exception's cause on one line."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return " ".join(text.split()) or type(error).__name__


def encoding_of(raw: bytes) -> str:
    for marks, encoding in _MARKED_ENCODINGS:
        if raw.startswith(marks):
            return encoding
    if len(raw) > 1 and (raw[0] == 0) != (raw[1] == 0):
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def as_path(value: object, name: str = "path") -> Path:
    """What a user gave as the name of a local file, with a leading ~ expanded."""
    if not isinstance(value, str | bytes | os.PathLike):
        raise JetcalError(f"{name} must be the name of a file, got {type(value).__name__}")
    text = os.fsdecode(value)
    if not text or "\0" in text:
        raise JetcalError(f"{name} must be the name of a file, got {text!r:.60}")
    if is_url(text) and not text.startswith("file://"):
        raise JetcalError(f"{name} must be a local file, got {text}")
    # Unlike Path.expanduser, this leaves alone a name that only looks like ~user.
    return Path(os.path.expanduser(text.removeprefix("file://")))  # noqa: PTH111


def joined_paths(value: Any) -> Any:
    """A path as text, and a list of paths as one text with commas between them."""
    paths = value if isinstance(value, list | tuple) and value else [value]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        return value
    return ",".join(map(os.fsdecode, paths))


def exists(path: PathLike) -> bool:
    """Unlike Path.exists, this does not raise for a name that is too long or may not be seen."""
    return os.path.exists(path)  # noqa: PTH110


def decode(raw: bytes, source: object) -> str:
    """UTF-8, UTF-16 or UTF-32 text, with any line ending and byte-order mark."""
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise JetcalError(
            f"{source}, line {line}: not UTF-8 or UTF-16 text; save it as UTF-8"
        ) from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: PathLike, kind: str, most_megabytes: int) -> bytes:
    """The whole of a file that should be a `kind`, such as "a file list"."""
    limit = most_megabytes * 10**6
    try:
        with as_path(path, kind).open("rb") as file:
            size = os.fstat(file.fileno()).st_size  # Zero for a pipe.
            raw = file.read(4)
            if raw in _NTUPLE_MAGIC and b"\0" in file.peek(100)[:100]:
                raise JetcalError(
                    f"{path} is a {_NTUPLE_MAGIC[raw]} file, where {kind} is expected"
                )
            while size <= limit and len(raw) <= limit and (more := file.read(max(size, 1 << 24))):
                raw += more
    except OSError as error:
        raise JetcalError(f"cannot read {path}: {reason(error)}") from error
    if max(size, len(raw)) > limit:
        raise JetcalError(f"{path} is larger than {most_megabytes} MB, the limit for {kind}")
    return raw


def read_text(path: PathLike, kind: str = "a text", most_megabytes: int = 50) -> str:
    return decode(read_bytes(path, kind, most_megabytes), path)


def parse_json(text: str, source: object) -> Any:
    """As `json.loads`, but first refuses a text that would take gigabytes of memory."""
    containers = text.count("[") + text.count("{")
    if containers > _MOST_JSON_CONTAINERS or text.count(",") > _MOST_JSON_VALUES:
        raise JetcalError(
            f"{source} exceeds the limit for JSON of {_MOST_JSON_VALUES:,} values in "
            f"{_MOST_JSON_CONTAINERS:,} lists and objects"
        )
    return json.loads(text)


def _depth_exceeds(value: object, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return depth == 0 or any(_depth_exceeds(item, depth - 1) for item in items)


def read_toml(path: PathLike) -> dict[str, Any]:
    """Parse a TOML file in any encoding that `decode` takes."""
    text = read_text(path, "a TOML file")
    if max(text.count(mark) for mark in ",=[") > _MOST_TOML_VALUES:
        raise JetcalError(f"{path} holds more values than the limit of {_MOST_TOML_VALUES:,}")
    too_deep = JetcalError(f"{path} nests tables or lists deeper than the limit of {_MOST_DEPTH}")
    # The parser takes quadratic time over a key of many parts.
    if re.search(rf"(?m)^[ \t\[]*(?:[\w\"' -]+\.){{{_MOST_DEPTH}}}", text):
        raise too_deep
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise JetcalError(f"{path} is not valid TOML: {error}") from error
    except RecursionError:
        raise too_deep from None
    except ValueError:
        raise JetcalError(f"{path} holds a number with thousands of digits") from None
    if _depth_exceeds(values, _MOST_DEPTH):
        raise too_deep
    return values


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, with the same suffixes, that replaces `path` if the block succeeds."""
    target = as_path(path)
    scratch = target.parent / f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}-{target.name}"
    try:
        if target.exists() and not target.is_file():
            raise JetcalError(f"cannot write {target}: it exists and is not a regular file")
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        # Some file systems report a full disk only when the data is flushed.
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        raise JetcalError(f"cannot write {target}: {reason(error)}") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def private_scratch_directory(name: str) -> Path | None:
    """A lasting directory under TMPDIR that only this user can write, if one can be had."""
    if not hasattr(os, "getuid"):
        return None
    try:
        path = Path(tempfile.gettempdir()) / f"jetcal-{name}-{os.getuid()}"
        path.mkdir(mode=0o700, exist_ok=True)
        status = path.lstat()
    except OSError:
        return None
    return path if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None


def check_writable(directory: PathLike) -> None:
    """Raise unless a file can be made in `directory`, which need not exist yet."""
    wanted = as_path(directory, "output").absolute()
    try:
        existing = next(path for path in (wanted, *wanted.parents) if path.exists())
        probe = existing / f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise JetcalError(f"cannot write in {directory}: {reason(error)}") from error
