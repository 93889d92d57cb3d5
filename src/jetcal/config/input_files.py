"""An input file, and the many ways in which Python programs name one."""

import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.urls import is_url, without_credentials

MAX_FILES = 200_000

_CROSS_SECTION_KEYS = ("xsec", "xs", "cross_section", "crosssection", "xsection")
_MOST_DEPTH = 5


@dataclass(frozen=True)
class Normalisation:
    """The files that have this in common are one sample, weighted to add up to `cross_section`."""

    cross_section: float
    sample: str = ""
    sum_of_weights: float | None = None

    @property
    def specification(self) -> str:
        given = {"xsec": self.cross_section, "sample": self.sample, "sumw": self.sum_of_weights}
        return " ".join(f"{key}={value}" for key, value in given.items() if value)


@dataclass(frozen=True, eq=False)
class InMemory:
    """A table or a histogram that takes the place of a file. It equals only itself."""

    value: Any


@dataclass(frozen=True)
class InputFile:
    """Where an input lies, which part of it is read, and how it is weighted.

    Attributes
    ----------
    address
        As it was typed, until `find_files` has made it an absolute path or a URL. A URL may have
        credentials, so whatever is shown or stored takes `path`.
    entries
        The range to read, if not all.
    friends
        Trees with more branches for the same entries.
    listed_as
        The pattern, directory or list that gave this file, if it was not named itself.
    """

    address: str = field(repr=False)
    tree: str | None = None
    factor: float = 1.0
    normalisation: Normalisation | None = None
    entries: tuple[int, int] | None = None
    friends: tuple["InputFile", ...] = ()
    in_memory: InMemory | None = None
    listed_as: str = field(default="", compare=False, repr=False)

    @cached_property
    def path(self) -> str:
        return str(without_credentials(self.address))

    @property
    def specification(self) -> str:
        """Text that names this input in a configuration file, without credentials."""
        return self.as_text(self.path)

    def as_text(self, name: str) -> str:
        if self.tree and is_url(name) and "?" in name:
            name += f"#{self.tree}"
        elif self.tree:
            name += f"{':' if name.endswith('.root') else '?#'}{self.tree}"
        words = [name]
        if self.factor != 1:
            words.append(repr(self.factor))
        if self.normalisation:
            words.append(self.normalisation.specification)
        if self.entries:
            words.append(f"entries={self.entries[0]}:{self.entries[1]}")
        return " ".join(words)


def specifications(files: Iterable[InputFile]) -> list[str]:
    return [item.specification for item in files]


def positive_number(given: Any, what: str) -> float:
    try:
        number = float(given)
    except (TypeError, ValueError):
        number = math.nan
    if not (math.isfinite(number) and number > 0):
        raise JetcalError(f"{what} must be a positive number like 0.5 or 2e-3, got {given!r:.60}")
    return number


def is_histogram(value: Any) -> bool:
    """Whether it follows the protocol that hist, boost-histogram and uproot share."""
    return all(hasattr(type(value), name) for name in ("axes", "values", "variances")) or (
        hasattr(value, "axes") and hasattr(value, "variances") and not hasattr(value, "columns")
    )


def _is_table(value: Any) -> bool:
    if isinstance(value, Mapping):
        return bool(value) and all(map(_holds_numbers, value.values()))
    names = getattr(getattr(value, "dtype", None), "names", None)
    is_frame = hasattr(type(value), "columns") or type(value).__name__.endswith("Table")
    return bool(names or is_frame or (hasattr(value, "layout") and value.fields))


def _holds_numbers(column: Any) -> bool:
    if isinstance(column, list | tuple):
        return bool(column) and isinstance(column[0], int | float | list)
    return (
        hasattr(column, "layout") or getattr(getattr(column, "dtype", None), "kind", "O") in "biuf"
    )


def _with_tree(name: Any, tree: Any) -> InputFile:
    if not isinstance(name, str | bytes | os.PathLike) or not isinstance(tree, str | None):
        raise ValueError(f"expected {{file: tree}} as texts, got {name!r:.40}: {tree!r:.40}")
    return InputFile(str(os.fsdecode(name)), tree or None)


def _file_entry(name: Any, details: Any) -> InputFile:
    """One item of uproot's or coffea's {file: tree} or {file: {"object_path": tree, ...}}."""
    if not isinstance(details, Mapping):
        return _with_tree(name, details)
    item = _with_tree(name, details.get("object_path"))
    if (steps := details.get("steps")) is None:
        return item
    try:
        steps = steps if hasattr(steps[0], "__len__") else list(itertools.pairwise(steps))
        ranges = [(int(start), int(stop)) for start, stop in steps]
    except (TypeError, ValueError, LookupError):
        ranges = []
    if not ranges or not all(0 <= start <= stop for start, stop in ranges):
        raise ValueError(f"the steps of {name} are not ranges of entries")
    if any(one[1] != after[0] for one, after in itertools.pairwise(ranges)):
        raise ValueError(f"the steps of {name} leave gaps; give one range of entries")
    return replace(item, entries=(ranges[0][0], ranges[-1][1]))


def _dataset(name: str, details: Mapping[str, Any], depth: int) -> Iterator[InputFile]:
    """One dataset of a coffea fileset. A cross section in its metadata normalises it."""
    metadata = details.get("metadata")
    keys = {str(k).lower(): v for k, v in metadata.items()} if isinstance(metadata, Mapping) else {}
    given = [keys[key] for key in _CROSS_SECTION_KEYS if keys.get(key) is not None]
    sample = None
    if given:
        sample = Normalisation(positive_number(given[0], "xsec"), "_".join(name.split()) or "_")
    tree = _with_tree(name, details.get("treename")).tree
    for item in _inputs(details["files"], depth + 1):
        yield replace(item, tree=item.tree or tree, normalisation=sample)


def _from_mapping(value: Mapping[Any, Any], depth: int) -> Iterator[InputFile]:
    if isinstance(value.get("files"), Mapping | list | tuple) and (
        {"treename", "metadata"} & set(value) or len(value) == 1
    ):
        value = {"dataset": value}
    for name, details in value.items():
        if isinstance(details, Mapping) and "files" in details:
            yield from _dataset(str(name), details, depth)
        elif isinstance(details, list | tuple):
            yield from _inputs(details, depth + 1)
        else:
            yield _file_entry(name, details)


def _from_open_file(value: Any) -> Iterator[InputFile] | None:
    """An object of uproot or of PyROOT is read again from its file."""
    if hasattr(value, "GetListOfFiles"):
        return (_with_tree(str(f.GetTitle()), str(f.GetName())) for f in value.GetListOfFiles())
    if hasattr(value, "GetCurrentFile") and value.GetCurrentFile():
        folder = str(value.GetDirectory().GetPath()).rpartition(":/")[2]
        tree = f"{folder}/{value.GetName()}"
        return iter([_with_tree(str(value.GetCurrentFile().GetName()), tree)])
    if not any(kind.__module__.startswith("uproot") for kind in type(value).__mro__):
        return None
    path = getattr(getattr(value, "file", value), "file_path", None)
    if not isinstance(path, str | os.PathLike):
        path = getattr(path, "name", None)
    if not isinstance(path, str | os.PathLike):
        raise ValueError("this uproot object has no file name; pass its arrays() instead")
    is_tree = hasattr(value, "num_entries")
    return iter([_with_tree(path, value.object_path.strip("/") if is_tree else None)])


def _inputs(value: Any, depth: int = 0) -> Iterator[InputFile]:
    if depth > _MOST_DEPTH:
        raise ValueError("the names of files are nested too deeply")
    if isinstance(value, InputFile):
        yield value
    elif isinstance(value, str | bytes | os.PathLike):
        yield _with_tree(value, None)
    elif not is_histogram(value) and (opened := _from_open_file(value)) is not None:
        yield from opened
    elif is_histogram(value) or _is_table(value):
        yield InputFile(f"<{type(value).__name__} in memory>", in_memory=InMemory(value))
    elif hasattr(value, "model_dump"):  # coffea's classes for filesets.
        yield from _inputs(value.model_dump(), depth + 1)
    elif isinstance(value, Mapping):
        yield from _from_mapping(value, depth)
    elif hasattr(value, "read") and isinstance(getattr(value, "name", None), str):
        yield InputFile(value.name)
    elif isinstance(value, Iterable) and not hasattr(value, "read"):
        for item in sorted(value, key=str) if isinstance(value, set | frozenset) else value:
            yield from _inputs(item, depth + 1)
    else:
        raise ValueError(
            f"expected names of files, a table or a histogram, got {type(value).__name__}"
        )


def validated_files(value: Any) -> list[InputFile]:
    """Raises ValueError, as pydantic wants it, for what names no files."""
    try:
        inputs = list(itertools.islice(_inputs(value), MAX_FILES + 1))
    except TypeError as error:  # Such as an array with no dimension.
        raise ValueError(f"expected names of files, got {type(value).__name__}") from error
    if len(inputs) > MAX_FILES:
        raise ValueError(f"more files than the limit of {MAX_FILES:,}")
    return inputs


def as_input_files(value: Any, option: str = "files") -> list[InputFile]:
    """What the value of an `option` names, with no look at the disk yet."""
    try:
        return validated_files(value)
    except ValueError as error:
        raise JetcalError(f"{option}: {error}") from None
