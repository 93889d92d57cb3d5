"""From what a user types to a list of files: paths, globs, directories, lists and URLs."""

import glob
import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike, read_text

LIST_SUFFIXES = (".txt", ".list")
DATA_SUFFIXES = (".root", ".parquet", ".pq", ".npz")

_URL = re.compile(r"[A-Za-z][\w+.-]+://")
_ROOT_WITH_TREE = re.compile(r"(.+\.root(?:\.\d+)?):([^:]+)", re.IGNORECASE)
_QUOTED = re.compile(r"""(["'])(.+?)\1(?:[\s,;]+(\S.*))?""")
_WITH_FACTOR = re.compile(r"(.+?)[\s,;]+([-+]?(?:\.?\d[\d.,eE+-]*|nan|inf))", re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    """One input: an absolute path or a URL, the tree if one was named, and a weight factor."""

    path: str
    tree: str | None = None
    factor: float = 1.0

    @property
    def specification(self) -> str:
        """Text that `expand` turns into this source again, from any directory."""
        text = f"{self.path}:{self.tree}" if self.tree else self.path
        return text if self.factor == 1 else f"{text} {self.factor!r}"


def is_url(path: str) -> bool:
    return bool(_URL.match(path))


def expand(files: Sequence[PathLike]) -> list[Source]:
    """The sources that `files` name, in order, repeats included. Only file lists are opened."""
    items = [files] if isinstance(files, str | os.PathLike) else files
    sources = [source for item in items for source in _expand(os.fspath(item), Path(), 1.0, ())]
    if not sources:
        raise JetcalError("no input files were given")
    return sources


def distinct(sources: Sequence[Source]) -> tuple[list[Source], list[str]]:
    """Drop sources that repeat an earlier one's file and tree, with a warning for each."""
    kept: dict[tuple[str, str | None], Source] = {}
    warnings = []
    for source in sources:
        key = (source.path if is_url(source.path) else os.path.realpath(source.path), source.tree)
        if key in kept:
            warnings.append(repeat_warning(source, kept[key]))
        else:
            kept[key] = source
    return list(kept.values()), warnings


def repeat_warning(repeat: Source, first: Source) -> str:
    """Say that `repeat` is left out; refuse it if its factor contradicts the first mention's."""
    same = "is listed twice" if repeat.path == first.path else f"is the same as {first.path}"
    if repeat.factor != first.factor:
        raise JetcalError(
            f"{repeat.path} {same}, with different factors: {first.factor:g} and {repeat.factor:g}"
        )
    return f"{repeat.path} {same}; it is counted once"


def refuse_overwriting(outputs: Sequence[Path], sources: Sequence[Source]) -> None:
    """Raise if an output is one of the inputs, under any name."""

    def inode(path: PathLike) -> tuple[int, int]:
        status = Path(path).stat()
        return status.st_dev, status.st_ino

    inputs = {inode(source.path) for source in sources if _exists(Path(source.path))}
    for output in outputs:
        if _exists(output) and inode(output) in inputs:
            raise JetcalError(f"cannot write {output}: it is one of the inputs")


def _exists(path: Path) -> bool:
    # Unlike Path.exists, this does not raise for a name that is too long or may not be seen.
    return os.path.exists(path)  # noqa: PTH110


def _local(text: str, base: Path) -> Path:
    # Unlike Path.expanduser, this leaves alone a name that only looks like ~user.
    return (base / os.path.expanduser(text)).absolute()  # noqa: PTH111


def _split_factor(text: str, base: Path) -> tuple[str, float]:
    if _exists(_local(text, base)):
        return text, 1.0
    if quoted := _QUOTED.fullmatch(text):
        name, number = quoted[2], quoted[3] or "1"
    elif plain := _WITH_FACTOR.fullmatch(text):
        name, number = plain[1], plain[2]
        if re.search(r":(?!//)[^;:]+;\d+$", text):  # That is a tree's cycle.
            return text, 1.0
    else:
        return text, 1.0
    try:
        factor = float(number)
    except ValueError:
        factor = math.nan
    if not (math.isfinite(factor) and factor > 0):
        raise JetcalError(
            f"the factor for {name} must be a positive number like 0.5 or 2e-3, got {number!r}"
        )
    return name, factor


def _split_tree(text: str, base: Path) -> tuple[str, str | None]:
    if _exists(_local(text, base)):
        return text, None
    if named := _ROOT_WITH_TREE.fullmatch(text):
        return named[1], named[2]
    name, _, tree = text.rpartition(":")
    if name and tree and not is_url(text) and _exists(_local(name, base)):
        return name, tree
    return text, None


def _expand(text: str, base: Path, factor: float, lists: tuple[Path, ...]) -> Iterator[Source]:
    if not text.strip():
        raise JetcalError("a file name is empty")
    text, own_factor = _split_factor(text, base)
    factor *= own_factor
    is_list = text.startswith("@") and not _exists(_local(text, base))
    text, tree = _split_tree(text.removeprefix("@") if is_list else text, base)
    text = text.removeprefix("file://")
    if is_url(text):
        yield Source(text, tree, factor)
        return
    for path in _matches(text, base):
        if is_list or path.suffix.lower() in LIST_SUFFIXES:
            for source in _read_list(path, factor, lists):
                yield Source(source.path, source.tree or tree, source.factor)
        elif _exists(path) and path.is_dir():
            yield from (Source(str(found), tree, factor) for found in _ntuples_below(path))
        else:
            yield Source(str(path), tree, factor)


def _matches(text: str, base: Path) -> list[Path]:
    path = _local(text, base)
    if _exists(path) or not re.search(r"[*?[]", text):
        return [path]
    pattern = os.path.expanduser(text)  # noqa: PTH111
    found = sorted(glob.glob(pattern, root_dir=base, recursive=True))  # noqa: PTH207
    if not found:
        raise JetcalError(f"no file matches {path}")
    return [(base / name).absolute() for name in found]


def _ntuples_below(directory: Path) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise JetcalError(f"cannot list {error.filename}: {error.strerror}")

    found: list[Path] = []
    for parent, subdirectories, names in os.walk(directory, onerror=refuse):
        subdirectories[:] = [name for name in subdirectories if not name.startswith(".")]
        # Grid tools number their files after the suffix: name.pool.root.1
        found += (
            Path(parent, name)
            for name in names
            if not name.startswith(".")
            and re.sub(r"\.\d+$", "", name.lower()).endswith(DATA_SUFFIXES)
        )
    if not found:
        raise JetcalError(f"no ROOT, Parquet or npz files in {directory}")
    return sorted(found)


def _read_list(path: Path, factor: float, lists: tuple[Path, ...]) -> list[Source]:
    if path.resolve() in lists:
        raise JetcalError(f"the file list {path} includes itself")
    sources: list[Source] = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        # Lists joined with cat carry byte-order marks in the middle.
        text = re.sub(r"(^|\s)#.*", "", line.replace("\ufeff", "")).strip()
        try:
            if text:
                sources += _expand(text, path.parent, factor, (*lists, path.resolve()))
        except JetcalError as error:
            raise JetcalError(f"{path}, line {number}: {error}") from None
    if not sources:
        raise JetcalError(f"the file list {path} names no files")
    return sources
