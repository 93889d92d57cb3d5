"""The file formats that events are read from.

Each is a module here with a function ``open_file(item, source)``, which returns a `TreeFile`.
They are imported on first use, because their libraries are slow to load.
"""

import importlib
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from jetcal.base.errors import BadFileError, JetcalError
from jetcal.base.files import reason
from jetcal.config.input_files import InputFile
from jetcal.ntuple.remote import open_bytes

if TYPE_CHECKING:
    from jetcal.ntuple.formats.tree import TreeFile


@dataclass(frozen=True)
class InputFormat:
    """A file is in this format if it starts with `magic`. The last format takes all other files.

    Attributes
    ----------
    suffixes
        By which such files are picked out of a directory.
    extra
        The extra of jetcal that installs its library, if that is optional.
    may_be_notes
        Whether such a file is often no sample, but lies beside one.
    """

    name: str
    module: str
    magic: bytes
    suffixes: tuple[str, ...]
    extra: str | None = None
    may_be_notes: bool = False


INPUT_FORMATS = (
    InputFormat("ROOT", "root", b"root", (".root",)),
    InputFormat("Parquet", "parquet", b"PAR1", (".parquet", ".pq"), extra="parquet"),
    InputFormat("npz", "arrays", b"PK", (".npz",)),
    InputFormat("HDF5", "hdf5", b"\x89HDF", (".h5", ".hdf5", ".hdf"), "hdf5", may_be_notes=True),
    InputFormat("CSV", "delimited_text", b"", (".csv", ".tsv", ".csv.gz"), may_be_notes=True),
)

INPUT_SUFFIXES = tuple(suffix for known in INPUT_FORMATS for suffix in known.suffixes)
INPUT_FORMAT_NAMES = (
    f"{', '.join(known.name for known in INPUT_FORMATS[:-1])} or {INPUT_FORMATS[-1].name}"
)


def open_tree_file(item: InputFile) -> "TreeFile":
    """Open a table in memory, or a file as the format that its first bytes announce."""
    if item.in_memory:
        from jetcal.ntuple.formats.arrays import open_table  # Awkward is slow to import.

        return open_table(item, item.in_memory.value)
    with errors_mean_bad_file(item.path):
        source = open_bytes(item.address)
        known = next(known for known in INPUT_FORMATS if source.head.startswith(known.magic))
        try:
            module = importlib.import_module(f"jetcal.ntuple.formats.{known.module}")
        except ImportError as error:
            raise JetcalError(
                f"reading {item.path} needs {error.name}: pip install 'jetcal[{known.extra}]'"
            ) from None
        file: TreeFile = module.open_file(item, source)
        return file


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
    except JetcalError:
        raise
    except MemoryError:
        raise JetcalError(f"there is not enough memory to read {path}; split it") from None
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
