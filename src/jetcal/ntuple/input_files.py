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
from jetcal.ntuple.formats import INPUT_FORMAT_NAMES, INPUT_SUFFIXES

LIST_SUFFIXES = (".txt", ".list")

_URL = re.compile(r"[A-Za-z][\w+.-]+://")
_ROOT_WITH_TREE = re.compile(r"(.+\.root(?:\.\d+)?):([^:]+)", re.IGNORECASE)
_QUOTED = re.compile(r"""(["'])(.+?)\1(?:[\s,;]+(\S.*))?""")
_WITH_FACTOR = re.compile(r"(.+?)[\s,;]+([-+]?(?:\.?\d[\d.,eE+-]*|nan|inf))", re.IGNORECASE)


@dataclass(frozen=True)
class InputFile:
    """One input: an absolute path or a URL, the tree if one was named, and a weight factor."""

    path: str
    tree: str | None = None
    factor: float = 1.0

    @property
    def specification(self) -> str:
        """Text that names this input again from any directory."""
        text = f"{self.path}:{self.tree}" if self.tree else self.path
        return text if self.factor == 1 else f"{text} {self.factor!r}"


def is_url(path: str) -> bool:
    return bool(_URL.match(path))


def expand_input_files(files: Sequence[PathLike]) -> list[InputFile]:
    """The inputs that `files` name, in order, repeats included. Only file lists are opened."""
    items = [files] if isinstance(files, str | os.PathLike) else files
    inputs = [found for name in items for found in _expand(os.fspath(name), Path(), 1.0, ())]
    if not inputs:
        raise JetcalError("no input files were given")
    return inputs


def without_repeats(inputs: Sequence[InputFile]) -> tuple[list[InputFile], list[str]]:
    """Drop inputs that repeat an earlier one's file and tree, with a warning for each."""
    kept: dict[tuple[str, str | None], InputFile] = {}
    warnings = []
    for item in inputs:
        key = (item.path if is_url(item.path) else os.path.realpath(item.path), item.tree)
        if key in kept:
            warnings.append(repeat_warning(item, kept[key]))
        else:
            kept[key] = item
    return list(kept.values()), warnings


def repeat_warning(repeat: InputFile, first: InputFile) -> str:
    """The warning that `repeat` is left out. Raises if the two have different factors."""
    same = "is listed twice" if repeat.path == first.path else f"is the same as {first.path}"
    if repeat.factor != first.factor:
        raise JetcalError(
            f"{repeat.path} {same}, with different factors: {first.factor:g} and {repeat.factor:g}"
        )
    return f"{repeat.path} {same}; it is counted once"


def refuse_overwriting(outputs: Sequence[Path], inputs: Sequence[InputFile]) -> None:
    """Raise if an output is one of the inputs, under any name."""

    def inode(path: PathLike) -> tuple[int, int]:
        status = Path(path).stat()
        return status.st_dev, status.st_ino

    inodes = {inode(item.path) for item in inputs if _exists(Path(item.path))}
    for output in outputs:
        if _exists(output) and inode(output) in inodes:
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


def _expand(text: str, base: Path, factor: float, lists: tuple[Path, ...]) -> Iterator[InputFile]:
    if not text.strip():
        raise JetcalError("a file name is empty")
    text, own_factor = _split_factor(text, base)
    factor *= own_factor
    is_list = text.startswith("@") and not _exists(_local(text, base))
    text, tree = _split_tree(text.removeprefix("@") if is_list else text, base)
    text = text.removeprefix("file://")
    if is_url(text):
        yield InputFile(text, tree, factor)
        return
    for path in _matches(text, base):
        if is_list or path.suffix.lower() in LIST_SUFFIXES:
            for item in _read_list(path, factor, lists):
                yield InputFile(item.path, item.tree or tree, item.factor)
        elif _exists(path) and path.is_dir():
            yield from (InputFile(str(found), tree, factor) for found in _ntuples_below(path))
        else:
            yield InputFile(str(path), tree, factor)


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
            and re.sub(r"\.\d+$", "", name.lower()).endswith(INPUT_SUFFIXES)
        )
    if not found:
        raise JetcalError(f"no {INPUT_FORMAT_NAMES} files in {directory}")
    return sorted(found)


def _read_list(path: Path, factor: float, lists: tuple[Path, ...]) -> list[InputFile]:
    if path.resolve() in lists:
        raise JetcalError(f"the file list {path} includes itself")
    inputs: list[InputFile] = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        # Lists joined with cat carry byte-order marks in the middle.
        text = re.sub(r"(^|\s)#.*", "", line.replace("\ufeff", "")).strip()
        try:
            if text:
                inputs += _expand(text, path.parent, factor, (*lists, path.resolve()))
        except JetcalError as error:
            raise JetcalError(f"{path}, line {number}: {error}") from None
    if not inputs:
        raise JetcalError(f"the file list {path} names no files")
    return inputs
