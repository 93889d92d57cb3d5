"""RegionResponse text as people save it, and writing files whole or not at all."""

import codecs
import os
import tomllib
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jetcal.base.errors import JetcalError

PathLike = str | os.PathLike[str]

PARTIAL_PREFIX = ".partial-"

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKED_ENCODINGS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def reason(error: BaseException) -> str:
    """An exception's cause on one line."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return " ".join(text.split()) or type(error).__name__


def _encoding(raw: bytes) -> str:
    for marks, encoding in _MARKED_ENCODINGS:
        if raw.startswith(marks):
            return encoding
    if len(raw) > 1 and (raw[0] == 0) != (raw[1] == 0):
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_text(path: PathLike) -> str:
    """Read UTF-8, UTF-16 or UTF-32 text, with any line ending and byte-order mark."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise JetcalError(f"cannot read {path}: {reason(error)}") from error
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise JetcalError(
            f"{path}, line {line}: not UTF-8 or UTF-16 text; save it as UTF-8"
        ) from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: PathLike) -> dict[str, Any]:
    """Parse a TOML file in any encoding that `read_text` takes."""
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise JetcalError(f"{path} is not valid TOML: {error}") from error


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, with the same suffixes, that replaces `path` if the block succeeds."""
    target = Path(path)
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


def check_writable(directory: PathLike) -> None:
    """Raise unless a file can be made in `directory`, which need not exist yet."""
    wanted = Path(directory).absolute()
    try:
        existing = next(path for path in (wanted, *wanted.parents) if path.exists())
        probe = existing / f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise JetcalError(f"cannot write in {directory}: {reason(error)}") from error
