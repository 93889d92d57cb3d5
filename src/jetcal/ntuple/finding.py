"""From patterns, directories, lists and URLs to single files, each with its friends."""

import glob
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jetcal.base.byte_source import LocalBytes
from jetcal.base.errors import JetcalError
from jetcal.base.files import exists, parse_json, read_text
from jetcal.base.findings import Finding
from jetcal.base.own_files import (
    FRIEND,
    HISTOGRAMS,
    SKIM,
    TABLE,
    Manifest,
    declared_kind,
    proven_kind,
)
from jetcal.base.urls import is_url, without_credentials
from jetcal.config.input_files import MAX_FILES, InputFile, as_input_files
from jetcal.ntuple.formats import INPUT_FORMAT_NAMES, INPUT_FORMATS, InputFormat
from jetcal.ntuple.formats.delimited_text import holds_table
from jetcal.ntuple.remote import forget_remote_files, remote_matches
from jetcal.ntuple.specification import local_path, parse_specification

_LIST_SUFFIXES = (".txt", ".list")
_MOST_DEEP = 20
_MOST_NAMED = 10
_BRACES = re.compile(r"(?<!\$)\{(?:(\d{1,9})\.\.(\d{1,9})|([^{}]*,[^{}]*))\}")

# A directory gives the first of these kinds that it has, so that what jetcal wrote beside its
# inputs never joins them in the next run, nor does a table of notes.
_NTUPLES = "ntuples"
_TABLES = "CSV or HDF5"
_PRECEDENCE = (_NTUPLES, SKIM, HISTOGRAMS, _TABLES, TABLE)


@dataclass(frozen=True)
class FoundFiles:
    """The inputs in order, repeats included, and warnings that name what was left out."""

    files: list[InputFile]
    warnings: list[Finding]

    @property
    def paths(self) -> list[str]:
        """Of the files and their friends."""
        return [each.path for item in self.files for each in (item, *item.friends)]

    @property
    def as_recorded(self) -> list[InputFile]:
        """For a result to keep: without credentials, and without any table in memory."""
        return [replace(f, address=f.path, friends=(), in_memory=None) for f in self.files]

    def with_friends(self, friends: Sequence[str]) -> "FoundFiles":
        """Each of `friends` is a tree in the same files, a pattern, or one file for each input."""
        columns = [_friends_of(self.files, friend) for friend in friends]
        for friend in itertools.chain(*columns):
            if friend.factor != 1 or friend.normalisation or friend.entries:
                raise JetcalError(
                    f"friend: {friend.path} can have no factor, xsec or entries of its own"
                )
        rows = zip(self.files, *columns, strict=True)
        return replace(self, files=[replace(item, friends=tuple(own)) for item, *own in rows])

    def without_repeats(self) -> "FoundFiles":
        """Without inputs that repeat an earlier one's file and tree, with a warning for each."""
        kept: dict[tuple[object, str | None], InputFile] = {}
        warnings = list(self.warnings)
        for item in self.files:
            place: object = item.address if is_url(item.address) else os.path.realpath(item.address)
            if item.in_memory:
                place = id(item.in_memory.value)
            if (place, item.tree) in kept:
                warnings.append(repeat_warning(item, kept[place, item.tree]))
            else:
                kept[place, item.tree] = item
        return FoundFiles(list(kept.values()), warnings)


def repeat_warning(repeat: InputFile, first: InputFile) -> Finding:
    """The warning that `repeat` is left out. Raises if the two are not read alike."""
    same = "is listed twice" if repeat.path == first.path else f"is the same as {first.path}"
    if repeat.factor != first.factor:
        raise JetcalError(
            f"{repeat.path} {same}, with different factors: {first.factor:g} and {repeat.factor:g}"
        )
    if (repeat.normalisation, repeat.entries) != (first.normalisation, first.entries):
        raise JetcalError(f"{repeat.path} {same}, with different cross sections or entries")
    return Finding("repeated_input", f"{repeat.path} {same}; it is counted once")


def find_files(files: Any) -> FoundFiles:
    """`files` may have any form that `as_input_files` takes."""
    forget_remote_files()
    finder = _Finder()
    for given in as_input_files(files):
        finder.add(given, Path(), ())
    if not finder.files:
        raise JetcalError("no input files were given")
    return FoundFiles(finder.files, finder.warnings)


class _Finder:
    def __init__(self) -> None:
        self.files: list[InputFile] = []
        self.warnings: list[Finding] = []

    def _check_room(self, count: int) -> None:
        if len(self.files) + count > MAX_FILES:
            raise JetcalError(f"there are more input files than the limit of {MAX_FILES:,}")

    def add(self, given: InputFile, base: Path, lists: tuple[Path, ...]) -> None:
        """Relative paths start at `base`. `lists` are those that are being read."""
        if given.in_memory:
            self.files.append(given)
            return
        if re.fullmatch(r"<\w+ in memory>", given.address):
            raise JetcalError(f"{given.address} was no file; pass the object again from Python")
        named = _within(parse_specification(given.address, base), given)
        is_list = named.address.startswith("@") and not exists(base / named.address)
        pattern = named.address.removeprefix("@") if is_list else named.address
        literal = str(local_path(pattern, base))
        patterns = [pattern] if exists(literal) else _without_braces(pattern)
        # Counted before the disk is asked for any, which takes far longer.
        patterns = list(itertools.islice(patterns, MAX_FILES + 1))
        self._check_room(len(patterns))
        for address in (found for each in patterns for found in _matches(each, base)):
            listed_as = "" if address in (pattern, literal) else pattern
            item = replace(named, address=address, listed_as=listed_as)
            if is_url(address) and is_list:
                raise JetcalError(f"the file list {address} must be a local file")
            if is_url(address):
                self.files.append(item)
            elif is_list or _is_list(Path(address)):
                self._add_list(item, lists)
            elif os.path.isdir(address):  # noqa: PTH112 (never raises)
                self._add_directory(replace(item, listed_as=pattern))
            else:
                self.files.append(item)
            self._check_room(0)

    def _add_list(self, its_list: InputFile, lists: tuple[Path, ...]) -> None:
        path = Path(its_list.address)
        lines = _read_list(path)
        if path.resolve() in lists:
            raise JetcalError(f"the file list {path} includes itself")
        if len(lists) == _MOST_DEEP:
            raise JetcalError(f"file lists are nested deeper than the limit of {_MOST_DEEP}")
        first = len(self.files)
        for place, listed in lines:
            try:
                self.add(listed, path.parent, (*lists, path.resolve()))
            except JetcalError as error:
                raise JetcalError(f"{path}{place}: {error}") from None
        for index in range(first, len(self.files)):
            item = _within(self.files[index], its_list)
            is_one_sample = its_list.normalisation is not None
            self.files[index] = replace(item, listed_as=its_list.path) if is_one_sample else item

    def _add_directory(self, directory: InputFile) -> None:
        kinds = dict(_files_below(Path(directory.address)))
        taken = next((kind for kind in _PRECEDENCE if kind in kinds.values()), None)
        if taken is None:
            raise JetcalError(f"no {INPUT_FORMAT_NAMES} files in {directory.path}")
        left_out = []
        for path, kind in sorted(kinds.items()):
            if kind == taken:
                self.files.append(replace(directory, address=str(path)))
            else:
                left_out.append(f"{path.relative_to(directory.address)} ({kind})")
        if left_out:
            more = len(left_out) - _MOST_NAMED
            listed = ", ".join(left_out[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
            self.warnings.append(
                Finding(
                    "files_left_out",
                    f"a directory gives one kind of file, so {directory.path} is read without "
                    f"{listed}; name any of these that you want",
                )
            )


def _within(item: InputFile, outer: InputFile) -> InputFile:
    """What is said of a list or a fileset holds for each file in it."""
    for name, word in (("normalisation", "xsec"), ("entries", "entries")):
        if getattr(item, name) and getattr(outer, name):
            raise JetcalError(f"{item.path} has {word} both of its own and from {outer.path}")
    return replace(
        item,
        tree=item.tree or outer.tree,
        factor=item.factor * outer.factor,
        normalisation=item.normalisation or outer.normalisation,
        entries=item.entries or outer.entries,
    )


def _numbers_between(first: str, last: str) -> Iterator[str]:
    """Upwards or downwards. A leading zero on either end gives all of them the same width."""
    step = 1 if int(first) <= int(last) else -1
    is_padded = any(end != str(int(end)) for end in (first, last))
    width = max(len(first), len(last)) if is_padded else 0
    return (str(number).zfill(width) for number in range(int(first), int(last) + step, step))


def _without_braces(text: str, depth: int = 0) -> Iterator[str]:
    """As a shell and uproot read a{1,2}.root and a{01..12}.root."""
    if depth > _MOST_DEEP or not (found := _BRACES.search(text)):
        yield text
        return
    first, last, listed = found.groups()
    for word in listed.split(",") if listed else _numbers_between(first, last):
        yield from _without_braces(text[: found.start()] + word + text[found.end() :], depth + 1)


def _matches(pattern: str, base: Path) -> list[str]:
    if is_url(pattern):
        return remote_matches(pattern)
    path = local_path(pattern, base)
    if exists(path) or not re.search(r"[*?[]", pattern):
        return [str(path)]
    # The pattern stays relative, so that brackets in the directory's name mean nothing.
    expanded = os.path.expandvars(os.path.expanduser(pattern))  # noqa: PTH111
    found = sorted(glob.glob(expanded, root_dir=base, recursive=True))  # noqa: PTH207
    if not found:
        raise JetcalError(f"no file matches {path}")
    return [str((base / name).absolute()) for name in found]


def _is_list(path: Path) -> bool:
    """A spreadsheet saves tables as .txt too."""
    suffix = path.suffix.lower()
    return suffix == ".json" or (suffix in _LIST_SUFFIXES and not holds_table(path))


def _read_fileset(path: Path, text: str) -> list[InputFile]:
    """A coffea fileset, or any other of the Python forms, saved as JSON."""
    try:
        stored = parse_json(text, path)
    except (ValueError, RecursionError) as error:
        raise JetcalError(f"{path} is not a fileset in JSON: {error}") from None
    if isinstance(stored, dict) and {"format_version", "schema_version"} & set(stored):
        raise JetcalError(f"{path} is a calibration or another result, where ntuples are expected")
    inputs = as_input_files(stored, f"{path} is not a fileset in JSON")
    if any(item.in_memory for item in inputs):
        raise JetcalError(f"{path} holds numbers, not names of files; save a table as CSV")
    return inputs


def _read_list(path: Path) -> list[tuple[str, InputFile]]:
    """Each name after its place in the file, for errors."""
    text = read_text(path, "a file list")
    if path.suffix.lower() == ".json":
        names = [("", item) for item in _read_fileset(path, text)]
    else:
        # Lists joined with cat carry byte-order marks in the middle.
        lines = re.sub(r"(?m)(^|[ \t])#.*", "", text.replace("\ufeff", "")).split("\n")
        numbered = ((number, line) for number, line in enumerate(lines, start=1) if line.strip())
        names = [
            (f", line {number}", InputFile(line.strip()))
            for number, line in itertools.islice(numbered, MAX_FILES + 1)
        ]
    if not names:
        raise JetcalError(f"the file list {path} names no files")
    if len(names) > MAX_FILES:
        raise JetcalError(f"{path} names more files than the limit of {MAX_FILES:,}")
    return names


def _kind_of(path: Path, input_format: InputFormat) -> str:
    if input_format.may_be_notes:
        return TABLE if proven_kind(path) == TABLE else _TABLES
    with suppress(OSError):  # Opening the file will say what is wrong with it.
        if (kind := declared_kind(LocalBytes(path))) in (SKIM, HISTOGRAMS, FRIEND):
            return kind
    return _NTUPLES


def _files_below(directory: Path) -> Iterator[tuple[Path, str]]:
    """Each file of an input format with its kind, except hidden ones and a study's results."""

    def refuse(error: OSError) -> None:
        raise JetcalError(f"cannot list {error.filename}: {error.strerror}")

    for parent, subdirectories, names in os.walk(directory, onerror=refuse):
        subdirectories[:] = [name for name in subdirectories if not name.startswith(".")]
        results = Manifest.read(Path(parent)).checksums
        for path in (Path(parent, name) for name in names if not name.startswith(".")):
            # Grid tools number their files after the suffix: name.pool.root.1
            name = re.sub(r"\.\d+$", "", path.name.lower())
            is_result = path in results and path != directory / "histograms.root"
            for known in INPUT_FORMATS:
                if name.endswith(known.suffixes) and not is_result:
                    yield path, _kind_of(path, known)


def is_tree_name(friend: str) -> bool:
    return re.fullmatch(r"[\w/;-]+", friend) is not None and not exists(friend)


def _named_after(item: InputFile, pattern: str) -> InputFile:
    address, mark, query = (
        item.address.partition("?") if is_url(item.address) else (item.path, "", "")
    )
    folder, _, name = address.rpartition("/")
    text = pattern.replace("{dir}", folder).replace("{stem}", Path(name).stem)
    found, *others = find_files(text.replace("{name}", name)).files
    if others:
        raise JetcalError(f"friend: {pattern} gives {len(others) + 1} files for {item.path}")
    is_beside = pattern.startswith("{dir}")
    return replace(found, address=found.address + mark + query) if is_beside else found


def _friends_of(inputs: Sequence[InputFile], friend: str) -> list[InputFile]:
    if re.search(r"\{(dir|stem|name)\}", friend):
        return [_named_after(item, friend) for item in inputs]
    if is_tree_name(friend):
        return [InputFile(item.address, friend, in_memory=item.in_memory) for item in inputs]
    if len(found := find_files(friend).files) != len(inputs):
        raise JetcalError(
            f"friend: {friend} names {len(found)} file(s) for {len(inputs)} input(s); give one for "
            "each, in the same order, or a pattern such as 'friends/{stem}_extra.root'"
        )
    return found


def absolute_friend(friend: str) -> str:
    """Text that names the same friends from any directory, without credentials."""
    friend = str(without_credentials(friend))
    mark, name = ("@", friend[1:]) if friend.startswith("@") else ("", friend)
    if is_tree_name(friend) or is_url(name) or name.startswith(("{dir}", "~", "$")):
        return friend
    return f"{mark}{Path(name).absolute()}"
