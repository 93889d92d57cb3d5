"""A correction that exists already, as `after` and `compare` name it."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.files import as_path, exists, joined_paths, parse_json
from jetcal.base.findings import Finding
from jetcal.calibration.calibration import Calibration, calibrations_in, chain_of
from jetcal.calibration.chain import Chain
from jetcal.calibration.official import atlas
from jetcal.calibration.official.files import Entry, OfficialFile, read_maybe_gzipped, text_files_in
from jetcal.calibration.official.text import is_cms_text
from jetcal.calibration.steps.external import ExternalStep
from jetcal.calibration.steps.step import Step, variables_of_steps
from jetcal.calibration.storage import chain_from_text
from jetcal.config.provenance import Provenance
from jetcal.config.quantity import SYMBOLS


def _named_paths(text: str) -> list[Path]:
    """One path, those that a pattern matches, or several with commas between."""
    path = as_path(text).absolute()
    if exists(path):
        return [path]
    if "," in text:
        return [found for part in text.split(",") for found in _named_paths(part.strip())]
    return sorted(map(Path, glob.glob(str(path)))) or [path]  # noqa: PTH207


def open_correction(text: str) -> Chain | OfficialFile:
    """jetcal's file or a study's directory, correctionlib's JSON, CMS text, or ATLAS's files."""
    first, *others = paths = _named_paths(text)
    if others:
        return OfficialFile.of_texts(paths, are_picked="," in text)
    if first.is_dir() and not calibrations_in(first) and text_files_in(first):
        return OfficialFile.of_texts(text_files_in(first), are_picked=False)
    if first.is_dir() and not calibrations_in(first) and any(first.glob(f"*{atlas.SUFFIX}")):
        names = ", ".join(sorted(path.name for path in first.glob(f"*{atlas.SUFFIX}")))
        raise JetcalError(f"{first} holds ATLAS's files; name the main one among {names:.300}")
    if first.suffix == atlas.SUFFIX:
        return OfficialFile.of_atlas(first)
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
    on_pt
        If it is ATLAS's, which corrects the energy: the same as a step on the pT.
    """

    steps: tuple[Step, ...] = ()
    text: str | None = None
    chain: Chain | None = None
    resolution: Entry | None = None
    paths: Sequence[Path] = ()
    on_pt: Step | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        return variables_of_steps(self.steps)

    @property
    def provenance(self) -> Provenance | None:
        return self.chain.provenance if self.chain else None

    @property
    def quantity(self) -> str | None:
        """What it corrects, if that is known."""
        if self.provenance and self.provenance.quantity:
            return self.provenance.quantity
        external = (step for step in self.steps if isinstance(step, ExternalStep))
        return next((step.quantity for step in external), None)

    def for_quantity(self, quantity: str | None) -> tuple["ExistingCorrection", list[Finding]]:
        """The correction as one of this quantity, and what the user should know about that."""
        own = self.quantity
        if not self.steps or quantity == own:
            return self, []
        if quantity == "pt" and self.on_pt:
            note = Finding(
                "assumed_quantity",
                f"{self.text} corrects the energy, which is taken as pT × cosh(eta) here",
            )
            return replace(self, steps=(self.on_pt,)), [note]
        if quantity and own:
            remedy = f"derive for the {SYMBOLS[own]}"
            if quantity == "mass":
                remedy += " with --mass, which scales the mass by that factor and calibrates both"
            raise JetcalError(
                f"{self.text} corrects the {SYMBOLS[own]}, and cannot take the "
                f"{SYMBOLS[quantity]} in its place; {remedy}"
            )
        if (known := quantity or own) == "pt":
            return self, []
        unknown = f"what {self.text} corrects" if quantity else "what these jets' values are"
        return self, [
            Finding(
                "assumed_quantity",
                f"nothing says {unknown}, so that is taken as the {known}; give --quantity",
            )
        ]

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
            resolution = opened.resolution_beside(entry)
            on_pt = entry.on_pt.as_step() if entry.on_pt else None
            return cls((entry.as_step(),), text, None, resolution, paths, on_pt)
        except JetcalError as error:
            where = "" if Path(place).name in str(error) else f"{place}: "
            raise JetcalError(f"{option}: {where}{error}") from error


def split_name(text: str) -> tuple[str, str | None]:
    """``FILE:NAME`` in two, unless a file has that very name."""
    place, mark, name = text.rpartition(":")
    return (
        (place, name) if mark and place and "/" not in name and not exists(text) else (text, None)
    )
