"""Telling a file that cannot be read from a fault in jetcal."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from jetcal.base.errors import JetcalError
from jetcal.base.files import reason


class BadFileError(JetcalError):
    """A file is unreadable or lacks a branch. ``--skip-bad-files`` passes over these errors."""


class UnreadableError(BadFileError):
    """The disk or the server did not give the bytes, so no other way of reading will help."""


def damaged(path: str, cause: str) -> BadFileError:
    return BadFileError(f"{path} is damaged: {cause:.200}; copy or produce it again")


def _is_own_fault(error: Exception) -> bool:
    """Python's own exceptions from jetcal's own lines. Its parsers raise others for bad bytes."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    is_builtin = type(error).__module__ == "builtins" and not isinstance(error, OSError | EOFError)
    return is_builtin and frame.f_globals.get("__name__", "").startswith("jetcal.")


@contextmanager
def errors_mean_bad_file(path: str) -> Iterator[None]:
    """Report any failure of a file-format library as a bad file."""
    try:
        yield
    except (JetcalError, MemoryError):
        raise
    except Exception as error:  # Damaged bytes surface as nearly any type of exception.
        if _is_own_fault(error):
            raise
        if isinstance(error, OSError):
            cause = "no such file" if isinstance(error, FileNotFoundError) else reason(error)
            raise UnreadableError(f"cannot read {path}: {cause:.300}") from None
        raise BadFileError(
            f"cannot read {path}, which is truncated or damaged ({type(error).__name__}: "
            f"{reason(error):.150}); copy or produce it again"
        ) from error


@contextmanager
def errors_name_file(path: str) -> Iterator[None]:
    """Name the file in errors that do not do so yet."""
    try:
        yield
    except JetcalError as error:
        if path in str(error):
            raise
        raise type(error)(f"{path}: {error}") from None
