"""CSV as spreadsheets save it: in any encoding, with any separator, a title or decimal commas."""

import csv
import gzip
import io
import itertools
import re
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.byte_source import ByteSource
from jetcal.base.errors import JetcalError
from jetcal.base.files import decode
from jetcal.ntuple.files.input_file import InputFile
from jetcal.ntuple.formats import INPUT_FORMAT_NAMES, INPUT_FORMATS
from jetcal.ntuple.formats.bad_file import BadFileError
from jetcal.ntuple.formats.tree import AnyCaseTree, SingleTreeFile, TreeFile, fingerprint

MOST_MEGABYTES = 1000

# Where several fit, the earlier wins: "1,5;2,5" also has three fields between commas.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_LINES, _SAMPLE_BYTES = 200, 1 << 16
_WINDOWS_ENCODING = "cp1252"
_NUMBER = re.compile(r"[-+−]?(?:\d[\d.,'\u2019\u00a0\u202f]*|[.,]\d+)(?:[eE][-+]?\d+)?")
_WORDS = dict.fromkeys(("", "na", "n/a", "#n/a", "null", "none"), "nan") | {
    "true": "1",
    "false": "0",
}
_GROUPING = str.maketrans({"−": "-", "'": None, "\u2019": None, "\u00a0": None, "\u202f": None})


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The lines that hold anything, each with its number."""
    if separator == " ":
        text = re.sub(r"(?m)[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader if "".join(row).strip())


def _numbers_in(row: Sequence[str]) -> int:
    return sum(_NUMBER.fullmatch(cell.strip()) is not None for cell in row)


def _column_name(cell: str) -> str:
    """GeV is the unit anyway. Any other stays in the name, where the user has to see it."""
    return re.sub(r"\s*[(\[]GeV(/c)?[)\]]$", "", cell.strip(), flags=re.IGNORECASE)


@dataclass(frozen=True)
class _Layout:
    separator: str
    names: list[str]
    first_line: int


def _layout_with(sample: str, separator: str) -> _Layout | None:
    """The header is the last line of distinct names above the first line with two numbers."""
    rows = list(itertools.islice(_rows(sample, separator), _SAMPLE_LINES))
    with_numbers = [k for k, (_, row) in enumerate(rows) if _numbers_in(row) > 1]
    if not with_numbers:
        return None
    width = Counter(len(rows[k][1]) for k in with_numbers).most_common(1)[0][0]
    first = next(k for k in with_numbers if len(rows[k][1]) == width)
    while first and len(rows[first - 1][1]) == width and _numbers_in(rows[first - 1][1]):
        first -= 1
    for _, row in reversed(rows[:first]):
        names = [_column_name(cell) for cell in row]
        if names[0].startswith("#"):  # As NumPy writes a header.
            names = (
                names[1:]
                if names[0] == "#" and len(names) > width
                else [names[0][1:].strip(), *names[1:]]
            )
        given = list(filter(None, names))
        if len(given) > 1 and len(set(given) - {"GeV", "MeV"}) > 1 and abs(len(names) - width) <= 1:
            # R and pandas may write row numbers, for which the header has no name.
            is_indexed = len(names) < width and rows[first][1][-1].strip()
            return _Layout(separator, [""] * bool(is_indexed) + names, rows[first][0])
    return None


def _layout(text: str) -> _Layout | None:
    sample = text[:_SAMPLE_BYTES].rpartition("\n")[0] if len(text) > _SAMPLE_BYTES else text
    for separator in _SEPARATORS:
        with suppress(csv.Error):
            if layout := _layout_with(sample, separator):
                return layout
    return None


def holds_table(path: Path) -> bool:
    """Whether a text file is a table of numbers, as opposed to a list of files."""
    with suppress(OSError, JetcalError):
        if path.is_file():
            with path.open("rb") as file:
                text = decode(file.read(_SAMPLE_BYTES), path, _WINDOWS_ENCODING)
            return ".root" not in text and _layout(text.rpartition("\n")[0]) is not None
    return False


def _decimal_marks(cells: Sequence[str]) -> set[str]:
    """The marks that some cell shows to be decimal. One before exactly three digits may not be."""
    text = "\n".join(cells)
    certain = r"(?m)M(?!\d{3}(?!\d))\d|^[-+]?0?M\d|\d{4}M|[.,]\d{3}M\d{3}$(?<!M\d{3}M\d{3})"
    return {mark for mark in ".," if re.search(certain.replace("M", re.escape(mark)), text)}


class CsvTree(AnyCaseTree):
    def __init__(self, path: str, identity: str, text: str, layout: _Layout) -> None:
        self._text, self._layout, self._lock = text, layout, threading.Lock()
        self._loaded: dict[str, Floats] = {}
        entries, width = 0, len(layout.names)
        for line, row in self._data():
            entries += 1
            if "".join(row[width:]).strip() or "".join(layout.names[len(row) :]):
                raise BadFileError(
                    f"{path}, line {line}: {len(row)} fields, but the header has {width}; a "
                    "decimal comma needs quotes or another separator"
                )
        super().__init__(path, None, entries, identity, filter(None, layout.names))

    def _data(self) -> Iterator[tuple[int, list[str]]]:
        """Without comments, and without the headers of tables that were joined with cat."""
        layout = self._layout
        for line, row in _rows(self._text, layout.separator):
            is_comment = row[0].startswith("#") and not _numbers_in(row[1:])
            is_header = row[-1] == layout.names[-1] and row == layout.names
            if line >= layout.first_line and not (is_comment or is_header):
                yield line, row

    def _decimal_mark(self, stored: str, cells: Sequence[str]) -> str:
        """As the column shows it, else as the other columns do, else the one mark that occurs."""
        sample = itertools.islice(self._data(), _SAMPLE_LINES)
        others = [cell for _, row in sample for cell in row if _NUMBER.fullmatch(cell)]
        marks = _decimal_marks(cells) or _decimal_marks(others)
        marks = marks or {mark for mark in ".," if any(mark in cell for cell in cells)}
        if len(marks) > 1:
            raise BadFileError(f"{self.path}: column {stored!r} has both . and , as decimal marks")
        return marks.pop() if marks else "."

    def _parse(self, stored: str) -> Floats:
        if self._layout.names.count(stored) > 1:
            raise BadFileError(f"{self.path} has two columns named {stored!r}")
        index = self._layout.names.index(stored)
        cells = [row[index].strip() for _, row in self._data()]
        mark = self._decimal_mark(stored, cells)
        grouping, values = "," if mark == "." else ".", np.empty(len(cells))
        for number, cell in enumerate(cells):
            text = cell.translate(_GROUPING).replace(grouping, "").replace(mark, ".")
            try:
                values[number] = float(_WORDS.get(text.lower(), text))
            except ValueError:
                line, _ = next(itertools.islice(self._data(), number, None))
                raise BadFileError(
                    f"{self.path}, line {line}: {cell!r:.40} in column {stored!r} is not a number"
                ) from None
        return values

    def _array(self, stored: str, start: int, stop: int) -> Any:
        import awkward as ak  # Slow to import, and every file list passes through this module.

        with self._lock:
            if stored not in self._loaded:
                self._loaded[stored] = self._parse(stored)
        return ak.from_numpy(self._loaded[stored][start:stop])

    def type_of(self, stored: str) -> str:
        return "text"


def _text_of(path: str, source: ByteSource) -> str:
    limit, stream = MOST_MEGABYTES * 10**6, source.stream()
    is_zipped = source.read(0, 2) == b"\x1f\x8b"
    raw = gzip.GzipFile(fileobj=stream).read(limit + 1) if is_zipped else source.read(0, limit + 1)
    if len(raw) > limit:
        raise JetcalError(f"{path} exceeds {MOST_MEGABYTES} MB, the limit for CSV; split it")
    with suppress(JetcalError):
        return decode(raw, path, _WINDOWS_ENCODING).replace("\ufeff", "")
    return ""


def open_file(item: InputFile, source: ByteSource) -> TreeFile:
    path, binary = (
        item.path,
        tuple(s for known in INPUT_FORMATS if known.magic for s in known.suffixes),
    )
    text = "" if path.lower().endswith(binary) else _text_of(path, source)
    if layout := _layout(text):
        return SingleTreeFile(CsvTree(path, fingerprint(source), text, layout), source)
    if text.strip() and path.lower().endswith(INPUT_FORMATS[-1].suffixes):
        raise BadFileError(
            f"{path} holds no table: a line of names, and two or more columns of numbers"
        )
    raise BadFileError(
        f"{path} is not a {INPUT_FORMAT_NAMES} file{'' if source.size else ': 0 bytes'}"
    )
