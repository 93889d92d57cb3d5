"""CSV as spreadsheets save it: in any encoding, with any separator, a title or decimal commas."""

import bisect
import csv
import gzip
import io
import itertools
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.byte_source import ByteSource, LocalBytes
from jetcal.base.errors import BadFileError, JetcalError
from jetcal.base.files import encoding_of
from jetcal.config.input_files import InputFile
from jetcal.ntuple.expressions import Branch
from jetcal.ntuple.formats import INPUT_FORMAT_NAMES, INPUT_FORMATS
from jetcal.ntuple.formats.tree import Tree, TreeFile, fingerprint

MOST_MEGABYTES = 1000

# Where several fit, the earlier wins: "1,5;2,5" also has three fields between commas.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 1 << 16
_BLOCK_CHARACTERS = 1 << 21
# Bytes that are not UTF-8 are read as Windows wrote them.
_FROM_WINDOWS = {
    0xDC00 + code: bytes([code]).decode("cp1252", "replace") for code in range(128, 256)
}
_NUMBER_CHARACTERS = str.maketrans("", "", "0123456789+-.eE")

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
            return _Layout(separator, [""] * bool(is_indexed) + names, rows[first - 1][0] + 1)
    return None


def _layout(text: str) -> _Layout | None:
    sample = (
        text[:_SAMPLE_CHARACTERS].rpartition("\n")[0] if len(text) > _SAMPLE_CHARACTERS else text
    )
    for separator in _SEPARATORS:
        with suppress(csv.Error):
            if layout := _layout_with(sample, separator):
                return layout
    return None


def _text_blocks(source: ByteSource, size: int) -> Iterator[str]:
    """Whole lines, of about `size` characters together. A cell in quotes may span several."""
    stream: Any = source.stream()
    if source.head.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=stream)
    encoding = encoding_of(stream.peek(4)[:4])
    errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
    with io.TextIOWrapper(stream, encoding, errors) as text:
        while block := text.read(size):
            lines = [block, text.readline(size)]
            quotes = block.count('"') + lines[1].count('"')
            while quotes % 2 and len(lines) < _SAMPLE_LINES:
                lines.append(text.readline(_SAMPLE_CHARACTERS))
                quotes += lines[-1].count('"')
            block = "".join(lines)
            yield block if block.isascii() else block.translate(_FROM_WINDOWS).replace("\ufeff", "")


def first_lines(path: Path) -> str:
    return next(_text_blocks(LocalBytes(path), _SAMPLE_CHARACTERS), "")


def holds_table(path: Path) -> bool:
    """Whether a text file is a table of numbers, as opposed to a list of files."""
    with suppress(OSError, EOFError, zlib.error, UnicodeError):
        if path.is_file():
            text = first_lines(path)
            return ".root" not in text and _layout(text) is not None
    return False


def _decimal_marks(cells: Sequence[str]) -> set[str]:
    """The marks that some cell shows to be decimal. One before exactly three digits may not be."""
    text = "\n".join(cells)
    certain = r"(?m)M(?!\d{3}(?!\d))\d|^[-+]?0?M\d|\d{4}M|[.,]\d{3}M\d{3}$(?<!M\d{3}M\d{3})"
    return {mark for mark in ".," if re.search(certain.replace("M", re.escape(mark)), text)}


class _Block(NamedTuple):
    """Lines of the file from `first_line` on. If it `is_plain`, they hold nothing but numbers."""

    text: str
    first_line: int
    is_plain: bool


def _is_plain(text: str, layout: _Layout) -> bool:
    skeleton = layout.separator * (len(layout.names) - 1) + "\n"
    if text.translate(_NUMBER_CHARACTERS) != skeleton * text.count("\n"):
        return False
    # A row of empty cells is passed over, and several blanks are one separator.
    irregular = ("\n" + skeleton, "  ", " \n", "\n ")
    return text.endswith("\n") and not any(part in "\n" + text for part in irregular)


class CsvTree(Tree):
    """The text stays in memory, and numbers are made of it block by block as they are read."""

    ignores_case = True

    def __init__(self, item: InputFile, identity: str, texts: list[str], layout: _Layout) -> None:
        self._layout = layout
        self._marks: dict[int, str] = {}
        self._blocks: list[_Block] = []
        self._edges = [0]
        line = layout.first_line
        for text in (texts[0].split("\n", line - 1)[-1], *texts[1:]):
            self._blocks.append(_Block(text, line, _is_plain(text, layout)))
            self._edges.append(self._edges[-1] + self._count_rows(item.path, self._blocks[-1]))
            line += text.count("\n")
        super().__init__(item, None, self._edges[-1], identity, filter(None, layout.names))

    def _data(self, block: _Block) -> Iterator[tuple[int, list[str]]]:
        """Without comments, and without the headers of tables that were joined with cat."""
        for line, row in _rows(block.text, self._layout.separator):
            is_comment = row[0].startswith("#") and not _numbers_in(row[1:])
            if not (is_comment or row == self._layout.names):
                yield block.first_line + line - 1, row

    def _count_rows(self, path: str, block: _Block) -> int:
        if block.is_plain:
            return block.text.count("\n")
        names = self._layout.names
        count = 0
        for line, row in self._data(block):
            count += 1
            if "".join(row[len(names) :]).strip() or "".join(names[len(row) :]):
                raise BadFileError(
                    f"{path}, line {line}: {len(row)} fields, but the header has {len(names)}; a "
                    "decimal comma needs quotes or another separator"
                )
        return count

    def _decimal_mark(self, column: int) -> str:
        """As the column shows it, else as the other columns do, else the one mark that occurs."""
        if all(block.is_plain or "," not in block.text for block in self._blocks):
            return "."
        certain: set[str] = set()
        occurring: set[str] = set()
        for block in self._blocks:
            cells = [row[column].strip() for _, row in self._data(block)]
            certain |= _decimal_marks(cells)
            occurring |= set("".join(cells)) & {".", ","}
        sample = itertools.islice(self._data(self._blocks[0]), _SAMPLE_LINES)
        others = [cell for _, row in sample for cell in row if _NUMBER.fullmatch(cell)]
        marks = certain or _decimal_marks(others) or occurring
        if len(marks) > 1:
            name = self._layout.names[column]
            raise BadFileError(f"{self.path}: column {name!r} has both . and , as decimal marks")
        return marks.pop() if marks else "."

    def _numbers(self, block: _Block, column: int) -> Floats:
        mark = self._marks[column]
        if block.is_plain and block.text and mark == ".":
            with suppress(ValueError):  # Such as an empty cell.
                lines = block.text.splitlines()
                return np.loadtxt(lines, delimiter=self._layout.separator, usecols=column, ndmin=1)
        grouping = "," if mark == "." else "."
        values = []
        for line, row in self._data(block):
            cell = row[column].strip() if column < len(row) else ""
            text = cell.translate(_GROUPING).replace(grouping, "").replace(mark, ".")
            try:
                values.append(float(_WORDS.get(text.lower(), text)))
            except ValueError:
                name = self._layout.names[column]
                raise BadFileError(
                    f"{self.path}, line {line}: {cell!r:.40} in column {name!r} is not a number"
                ) from None
        return np.array(values)

    def _array(self, stored: str, start: int, stop: int) -> Any:
        import awkward as ak  # Slow to import, and every file list passes through this module.

        if self._layout.names.count(stored) > 1:
            raise BadFileError(f"{self.path} has two columns named {stored!r}")
        column = self._layout.names.index(stored)
        if column not in self._marks:
            self._marks[column] = self._decimal_mark(column)
        first = bisect.bisect_right(self._edges, start) - 1
        last = bisect.bisect_left(self._edges, stop)
        parts = [self._numbers(block, column) for block in self._blocks[first:last]]
        values = np.concatenate([np.empty(0), *parts])
        return ak.from_numpy(values[start - self._edges[first] : stop - self._edges[first]])

    def type_of(self, stored: str) -> str:
        return "text"

    def boundaries(self, branches: Sequence[Branch]) -> list[int]:
        return sorted(set(self._edges))


def open_file(item: InputFile, source: ByteSource) -> TreeFile:
    name = item.path.lower()
    is_misnamed = any(name.endswith(known.suffixes) for known in INPUT_FORMATS if known.magic)
    blocks = _text_blocks(source, _BLOCK_CHARACTERS)
    texts = ["" if is_misnamed else next(blocks, "")]
    layout = _layout(texts[0])
    if layout is None and texts[0].strip() and name.endswith(INPUT_FORMATS[-1].suffixes):
        raise BadFileError(
            f"{item.path} holds no table: a line of names, and two or more columns of numbers"
        )
    if layout is None:
        empty = "" if source.size else ": 0 bytes"
        raise BadFileError(f"{item.path} is not a {INPUT_FORMAT_NAMES} file{empty}")
    characters = len(texts[0])
    for text in blocks:
        texts.append(text)
        characters += len(text)
        if max(characters, source.size) > MOST_MEGABYTES * 10**6:
            raise JetcalError(
                f"{item.path} exceeds {MOST_MEGABYTES} MB, the limit for CSV; split it"
            )
    return TreeFile(item, CsvTree(item, fingerprint(source), texts, layout))
