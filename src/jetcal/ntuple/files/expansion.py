"""From paths, globs, directories, lists, filesets and URLs to single files."""

import glob
import itertools
import json
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.files import exists, read_text
from jetcal.base.own_files import own_kind
from jetcal.base.urls import is_url
from jetcal.config.file_names import MAX_FILES, InMemory, as_file_names
from jetcal.ntuple.files.directories import inputs_below
from jetcal.ntuple.files.input_file import InputFile
from jetcal.ntuple.files.specification import local, parse_specification
from jetcal.ntuple.formats.delimited_text import holds_table

LIST_SUFFIXES = (".txt", ".list")

_MOST_LISTS_DEEP = 20
_BRACES = re.compile(r"(?<!\$)\{(?:(\d{1,9})\.\.(\d{1,9})|([^{}]*,[^{}]*))\}")


def file_names(files: Any) -> list[str]:
    try:
        return as_file_names(files)
    except ValueError as error:
        raise JetcalError(f"files: {error}") from None


def expand_input_files(files: Any) -> list[InputFile]:
    """The inputs that `files` name, in order, repeats included."""
    found = (item for name in file_names(files) for item in _expand(name, Path(), ()))
    inputs = list(itertools.islice(found, MAX_FILES + 1))
    if not inputs:
        raise JetcalError("no input files were given")
    if len(inputs) > MAX_FILES:
        raise JetcalError(f"there are more input files than the limit of {MAX_FILES:,}")
    return inputs


def _expand(text: str, base: Path, lists: tuple[Path, ...]) -> Iterator[InputFile]:
    if isinstance(text, InMemory):
        yield InputFile(text)
        return
    if re.fullmatch(r"<\w+ in memory>", text):
        raise JetcalError(f"{text} was no file; pass the object again from Python")
    named = parse_specification(text, base)
    is_list = named.address.startswith("@") and not exists(base / named.address)
    pattern = named.address.removeprefix("@") if is_list else named.address
    for address in _matches(pattern, base):
        path, is_named = Path(address), address in (pattern, str(local(pattern, base)))
        item = replace(named, address=address, listed_as="" if is_named else pattern)
        if is_url(address):
            if is_list:
                raise JetcalError(f"the file list {address} must be a local file")
            yield item
        elif is_list or _is_list(path):
            for listed in _read_list(path, lists):
                yield _within(listed, item)
        elif os.path.isdir(path):  # noqa: PTH112 (never raises)
            for found in inputs_below(path):
                yield replace(item, address=str(found), listed_as=pattern)
        else:
            yield item


def _is_list(path: Path) -> bool:
    """A spreadsheet saves tables as .txt too."""
    suffix = path.suffix.lower()
    return suffix == ".json" or (suffix in LIST_SUFFIXES and not holds_table(path))


def _within(listed: InputFile, its_list: InputFile) -> InputFile:
    """What is said of a list holds for each file in it."""
    for name in ("normalisation", "entries"):
        if getattr(listed, name) and getattr(its_list, name):
            word = "xsec" if name == "normalisation" else name
            raise JetcalError(f"{listed.path} has {word} both in and on its list {its_list.path}")
    return replace(
        listed,
        tree=listed.tree or its_list.tree,
        factor=listed.factor * its_list.factor,
        normalisation=listed.normalisation or its_list.normalisation,
        entries=listed.entries or its_list.entries,
        listed_as=its_list.path if its_list.normalisation else listed.listed_as,
    )


def _without_braces(text: str, depth: int = 0) -> Iterator[str]:
    """As a shell and uproot read a{1,2}.root and a{01..12}.root."""
    if depth > _MOST_LISTS_DEEP or not (found := _BRACES.search(text)):
        yield text
        return
    first, last, listed = found.groups()
    choices: Any = listed.split(",") if listed else range(int(first), int(last) + 1)
    for choice in choices:
        word = str(choice).zfill(len(first)) if first else choice
        yield from _without_braces(text[: found.start()] + word + text[found.end() :], depth + 1)


def _matches(text: str, base: Path) -> Iterator[str]:
    for pattern in [text] if exists(local(text, base)) else _without_braces(text):
        if is_url(pattern):
            from jetcal.ntuple.files.remote import remote_matches  # Slow to import.

            yield from remote_matches(pattern)
        elif exists(path := local(pattern, base)) or not re.search(r"[*?[]", pattern):
            yield str(path)
        else:
            # The pattern stays relative, so that brackets in the directory's name mean nothing.
            expanded = os.path.expandvars(os.path.expanduser(pattern))  # noqa: PTH111
            if not (found := sorted(glob.glob(expanded, root_dir=base, recursive=True))):  # noqa: PTH207
                raise JetcalError(f"no file matches {path}")
            yield from (str((base / name).absolute()) for name in found)


def _fileset_lines(path: Path, text: str) -> list[str]:
    """A coffea fileset, or any other of the Python forms, saved as JSON."""
    if kind := own_kind(path):
        raise JetcalError(f"{path} is {kind}, where ntuples are expected")
    try:
        names = as_file_names(json.loads(text))
    except (ValueError, RecursionError) as error:
        raise JetcalError(f"{path} is not a fileset in JSON: {error}") from None
    if any(isinstance(name, InMemory) for name in names):
        raise JetcalError(f"{path} holds numbers, not names of files; save a table as CSV")
    return names


def _read_list(path: Path, lists: tuple[Path, ...]) -> Iterator[InputFile]:
    text, lists = read_text(path, "a file list"), (*lists, path.resolve())
    if lists[-1] in lists[:-1]:
        raise JetcalError(f"the file list {path} includes itself")
    if len(lists) > _MOST_LISTS_DEEP:
        raise JetcalError(f"file lists are nested deeper than the limit of {_MOST_LISTS_DEEP}")
    if is_json := path.suffix.lower() == ".json":
        lines = _fileset_lines(path, text)
    else:  # Lists joined with cat carry byte-order marks in the middle.
        lines = re.sub(r"(?m)(^|[ \t])#.*", "", text.replace("\ufeff", "")).split("\n")
    named = [(number, line.strip()) for number, line in enumerate(lines, start=1) if line.strip()]
    if not named:
        raise JetcalError(f"the file list {path} names no files")
    if len(named) > MAX_FILES:
        raise JetcalError(f"{path} names more files than the limit of {MAX_FILES:,}")
    for number, line in named:
        try:
            yield from _expand(line, path.parent, lists)
        except JetcalError as error:
            raise JetcalError(f"{path}{'' if is_json else f', line {number}'}: {error}") from None
