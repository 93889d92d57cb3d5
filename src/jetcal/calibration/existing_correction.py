"""A correction that exists already, as `after` and `compare` name it."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.files import as_path, exists, joined_paths, parse_json
from jetcal.calibration.calibration import Calibration, calibrations_in, chain_of
from jetcal.calibration.chain import Chain, variables_of_steps
from jetcal.calibration.official.files import Entry, OfficialFile, read_maybe_gzipped, text_files_in
from jetcal.calibration.official.text import is_cms_text
from jetcal.calibration.steps.step import Step
from jetcal.calibration.storage import chain_from_text
from jetcal.config.provenance import Provenance


def _named_paths(text: str) -> list[Path]:
    """One path, those that a pattern matches, or several with commas between."""
    path = as_path(text).absolute()
    if exists(path):
        return [path]
    if "," in text:
        return [found for part in text.split(",") for found in _named_paths(part.strip())]
    return sorted(map(Path, glob.glob(str(path)))) or [path]  # noqa: PTH207


def open_correction(text: str) -> Chain | OfficialFile:
    """jetcal's file or a study's directory, correctionlib's JSON, or CMS text."""
    first, *others = paths = _named_paths(text)
    if others:
        return OfficialFile.of_texts(paths, are_picked="," in text)
    if first.is_dir() and not calibrations_in(first) and text_files_in(first):
        return OfficialFile.of_texts(text_files_in(first), are_picked=False)
    if first.is_dir():
        return chain_of(first)
    content = read_maybe_gzipped(first)
    if is_cms_text(content):
        return OfficialFile.of_texts(paths, are_picked=True)
    try:
        stored = parse_json(content, first)
        if isinstance(stored, dict) and "schema_version" in stored:
            return OfficialFile.of_json(stored)
    except (ValueError, RecursionError):
        if not content.lstrip().startswith('{\n "format"'):
            raise JetcalError(
                f"{first} is neither a jetcal calibration nor correctionlib's JSON nor CMS text"
            ) from None
    return chain_from_text(content, first)


@dataclass(frozen=True)
class ExistingCorrection:
    """Its `steps`, and the `text` that names it from any directory.

    Attributes
    ----------
    chain
        If it is jetcal's.
    resolution
        If it is an official one, and its file has that too.
    paths
        The files that it was read from.
    """

    steps: tuple[Step, ...] = ()
    text: str | None = None
    chain: Chain | None = None
    resolution: Entry | None = None
    paths: Sequence[Path] = ()

    @property
    def variables(self) -> tuple[str, ...]:
        return variables_of_steps(self.steps)

    @property
    def provenance(self) -> Provenance | None:
        return self.chain.provenance if self.chain else None

    @classmethod
    def named(cls, after: Any, option: str = "after") -> "ExistingCorrection":
        """From a `Calibration`, ``FILE``, ``FILE:NAME`` or None. Errors name the `option`."""
        if after is None:
            return cls()
        if isinstance(after, Calibration):
            chain = chain_of(after)
            return cls(chain.steps, f"calibration {chain.fingerprint()}", chain)
        after = joined_paths(after)
        if not isinstance(after, str):
            kind = type(after).__name__
            raise JetcalError(f"{option}: expected a calibration or a file, got {kind}")
        place, name = split_name(str(as_path(after, option)))
        try:
            opened = open_correction(place)
            if isinstance(opened, Chain) and name:
                raise JetcalError(f"it is a jetcal calibration, which has no part {name!r}")
            paths = _named_paths(place)
            text = ",".join(map(str, paths)) if "," in place else str(Path(place).absolute())
            paths += [file for path in paths for file in calibrations_in(path)]
            if isinstance(opened, Chain):
                return cls(opened.steps, text, opened, paths=paths)
            entry = opened.choose(name)
            text += f":{name}" if name else ""
            return cls((entry.as_step(),), text, None, opened.resolution_beside(entry), paths)
        except JetcalError as error:
            where = "" if Path(place).name in str(error) else f"{place}: "
            raise JetcalError(f"{option}: {where}{error}") from error


def split_name(text: str) -> tuple[str, str | None]:
    """``FILE:NAME`` in two, unless a file has that very name."""
    place, mark, name = text.rpartition(":")
    return (
        (place, name) if mark and place and "/" not in name and not exists(text) else (text, None)
    )
