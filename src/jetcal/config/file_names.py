"""The many ways in which Python programs name files and trees, all turned into texts.

The texts are those of the command line, which `ntuple.files.specification` reads.
"""

import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

MAX_FILES = 200_000

_CROSS_SECTION_KEYS = ("xsec", "xs", "cross_section", "crosssection", "xsection")
_MOST_DEPTH = 5


class InMemory(str):
    """Stands for a table or a histogram, `value`, among the names of files."""

    value: Any

    @classmethod
    def of(cls, value: Any) -> Self:
        name = cls(f"<{type(value).__name__} in memory>")
        name.value = value
        return name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InMemory) and other.value is self.value

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return id(self.value)

    def __str__(self) -> str:
        return self[:]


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


def _with_tree(name: Any, tree: Any) -> str:
    if not isinstance(name, str | bytes | os.PathLike) or not isinstance(tree, str | None):
        raise ValueError(f"expected {{file: tree}} as texts, got {name!r:.40}: {tree!r:.40}")
    text = os.fsdecode(name)
    has_query = "://" in text and "?" in text
    return f"{text}{'#' if has_query else '?#'}{tree}" if tree else text


def _file_entry(name: Any, details: Any) -> str:
    """One item of uproot's or coffea's {file: tree} or {file: {"object_path": tree, ...}}."""
    if not isinstance(details, Mapping):
        return _with_tree(name, details)
    text, steps = _with_tree(name, details.get("object_path")), details.get("steps")
    if steps is None:
        return text
    try:
        steps = steps if hasattr(steps[0], "__len__") else list(itertools.pairwise(steps))
        ranges = [(int(start), int(stop)) for start, stop in steps]
    except (TypeError, ValueError, LookupError):
        raise ValueError(f"the steps of {name} are not ranges of entries") from None
    if not ranges or any(one[1] != after[0] for one, after in itertools.pairwise(ranges)):
        raise ValueError(f"the steps of {name} leave gaps; give one range of entries")
    return f"{text} entries={ranges[0][0]}:{ranges[-1][1]}"


def _dataset(name: str, details: Mapping[str, Any], depth: int) -> Iterator[str]:
    """One dataset of a coffea fileset. A cross section in its metadata normalises it."""
    metadata = details.get("metadata")
    keys = {str(k).lower(): v for k, v in metadata.items()} if isinstance(metadata, Mapping) else {}
    given = [keys[key] for key in _CROSS_SECTION_KEYS if keys.get(key) is not None]
    options = f" xsec={given[0]} sample={'_'.join(name.split()) or '_'}" if given else ""
    files = details["files"]
    for text in _names(files, depth + 1):
        has_tree = isinstance(files, Mapping) or isinstance(text, InMemory)
        text = text if has_tree else _with_tree(text, details.get("treename"))
        yield text + options if options else text


def _from_mapping(value: Mapping[Any, Any], depth: int) -> Iterator[str]:
    if isinstance(value.get("files"), Mapping | list | tuple) and (
        {"treename", "metadata"} & set(value) or len(value) == 1
    ):
        value = {"dataset": value}
    for name, details in value.items():
        if isinstance(details, Mapping) and "files" in details:
            yield from _dataset(str(name), details, depth)
        elif isinstance(details, list | tuple):
            yield from _names(details, depth + 1)
        else:
            yield _file_entry(name, details)


def _from_open_file(value: Any) -> Iterator[str] | None:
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


def _names(value: Any, depth: int = 0) -> Iterator[str]:
    if depth > _MOST_DEPTH:
        raise ValueError("the names of files are nested too deeply")
    if isinstance(value, InMemory):
        yield value
    elif isinstance(value, str | bytes | os.PathLike):
        yield str(os.fsdecode(value))
    elif is_histogram(value):
        yield InMemory.of(value)
    elif (names := _from_open_file(value)) is not None:
        yield from names
    elif _is_table(value):
        yield InMemory.of(value)
    elif hasattr(value, "model_dump"):  # coffea's classes for filesets.
        yield from _names(value.model_dump(), depth + 1)
    elif isinstance(value, Mapping):
        yield from _from_mapping(value, depth)
    elif hasattr(value, "read") and isinstance(getattr(value, "name", None), str):
        yield value.name
    elif isinstance(value, Iterable) and not hasattr(value, "read"):
        for item in sorted(value, key=str) if isinstance(value, set | frozenset) else value:
            yield from _names(item, depth + 1)
    else:
        raise ValueError(
            f"expected names of files, a table or a histogram, got {type(value).__name__}"
        )


def as_file_names(value: Any) -> list[str]:
    """Raises ValueError for what names no files."""
    try:
        names = list(itertools.islice(_names(value), MAX_FILES + 1))
    except TypeError as error:  # Such as an array with no dimension.
        raise ValueError(f"expected names of files, got {type(value).__name__}") from error
    if len(names) > MAX_FILES:
        raise ValueError(f"more files than the limit of {MAX_FILES:,}")
    return names
