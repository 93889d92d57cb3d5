"""One input: where it lies, which part of it is read, and how it is weighted."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from jetcal.base.byte_source import ByteSource, LocalBytes
from jetcal.base.errors import JetcalError
from jetcal.base.urls import is_url, without_credentials
from jetcal.config.file_names import InMemory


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


@dataclass(frozen=True)
class InputFile:
    """One file to read.

    Attributes
    ----------
    address
        An absolute path, an `InMemory`, or a URL with any credentials. Only `open_bytes` may use
        those: whatever is shown or stored takes `path`.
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
    listed_as: str = field(default="", compare=False, repr=False)

    @cached_property
    def path(self) -> str:
        return str(without_credentials(str(self.address)))

    @property
    def specification(self) -> str:
        """Text that names this input again from any directory."""
        words = [self.path]
        if self.tree:
            words[0] += f"{':' if self.path.endswith('.root') else '?#'}{self.tree}"
        if self.factor != 1:
            words.append(repr(self.factor))
        if self.normalisation:
            words.append(self.normalisation.specification)
        if self.entries:
            words.append(f"entries={self.entries[0]}:{self.entries[1]}")
        return " ".join(words)


def open_bytes(address: str) -> ByteSource:
    if not is_url(address):
        return LocalBytes(address)
    from jetcal.ntuple.files.remote import RemoteBytes  # Its libraries are slow to import.

    return RemoteBytes(address)


def local_paths(inputs: Sequence[InputFile]) -> list[str]:
    return [each.path for item in inputs for each in (item, *item.friends)]


def without_repeats(inputs: Sequence[InputFile]) -> tuple[list[InputFile], list[str]]:
    """Drop inputs that repeat an earlier one's file and tree, with a warning for each."""
    kept: dict[tuple[object, str | None], InputFile] = {}
    warnings = []
    for item in inputs:
        is_local = not (is_url(item.address) or isinstance(item.address, InMemory))
        key = (os.path.realpath(item.address) if is_local else item.address, item.tree)
        if key in kept:
            warnings.append(repeat_warning(item, kept[key]))
        else:
            kept[key] = item
    return list(kept.values()), warnings


def repeat_warning(repeat: InputFile, first: InputFile) -> str:
    """The warning that `repeat` is left out. Raises if the two are not read alike."""
    same = "is listed twice" if repeat.path == first.path else f"is the same as {first.path}"
    if repeat.factor != first.factor:
        raise JetcalError(
            f"{repeat.path} {same}, with different factors: {first.factor:g} and {repeat.factor:g}"
        )
    if (repeat.normalisation, repeat.entries) != (first.normalisation, first.entries):
        raise JetcalError(f"{repeat.path} {same}, with different cross sections or entries")
    return f"{repeat.path} {same}; it is counted once"
