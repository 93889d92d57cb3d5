"""The corrections in a correctionlib file, in a set of CMS text files, or in ATLAS's files."""

import gzip
import io
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

from jetcal.base.errors import JetcalError, suggest
from jetcal.base.files import decode, read_bytes, reason
from jetcal.calibration.official import nodes
from jetcal.calibration.official.atlas import Configuration, EtaJes
from jetcal.calibration.official.names import (
    COMPOUND,
    LEVELS,
    NO_FACTORS,
    RECO_INPUTS,
    RELATIVE,
    RESOLUTION,
    OfficialName,
    is_factor,
)
from jetcal.calibration.official.text import TextHeader, correction_from_text, is_cms_text
from jetcal.calibration.steps.external import ExternalStep, not_correctionlib
from jetcal.calibration.storage import MOST_MEGABYTES

_GZIP_MAGIC = b"\x1f\x8b"
_TEXT_SUFFIXES = (".txt", ".txt.gz")
_MOST_LISTED = 12


def read_maybe_gzipped(path: Path) -> str:
    raw = read_bytes(path, "a correction", MOST_MEGABYTES)
    limit = MOST_MEGABYTES * 10**6
    try:
        if raw.startswith(_GZIP_MAGIC):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise JetcalError(f"{path} is truncated or damaged: {reason(error)}") from error
    if len(raw) > limit:
        raise JetcalError(f"{path} unpacks to more than {MOST_MEGABYTES} MB, which is the limit")
    return decode(raw, path)


def text_files_in(directory: Path) -> list[Path]:
    files = sorted(directory.glob("[!.]*"))
    return [path for path in files if path.name.endswith(_TEXT_SUFFIXES)]


@dataclass(frozen=True)
class Entry:
    """One correction, or a compound. `load` gives the JSON that it needs, and nothing else.

    A correction of the energy may come with the same one `on_pt`.
    """

    name: str
    level: str
    inputs: Sequence[str]
    load: Callable[[], dict[str, Any]]
    is_compound: bool = False
    on_pt: "Entry | None" = None

    def as_step(self) -> ExternalStep:
        return ExternalStep.from_stored({"name": self.name, "corrections": self.load()}, 0)


def _whole_file(corrections: Sequence[Any], compounds: Sequence[Any] = ()) -> dict[str, Any]:
    return {
        "schema_version": 2,
        "corrections": list(corrections),
        "compound_corrections": list(compounds),
    }


def _level_in(name: str) -> str:
    official = OfficialName.parse(name)
    return official.level if official else ""


def _from_text(path: Path, name: str, text: str) -> dict[str, Any]:
    try:
        return _whole_file([correction_from_text(text, name)])
    except JetcalError as error:
        raise JetcalError(f"{path.name}: {error}") from None


def _in_turn(name: str, levels: Sequence[Entry]) -> Entry:
    inputs = list(dict.fromkeys(key for entry in levels for key in entry.inputs))

    def load() -> dict[str, Any]:
        stack = [entry.load()["corrections"][0] for entry in levels]
        reco = next((key for key in inputs if key in RECO_INPUTS.values()), RECO_INPUTS["pt"])
        return _whole_file(stack, [nodes.compound(name, "CMS text files in turn", reco, (), stack)])

    return Entry(name, COMPOUND, inputs, load, is_compound=True)


def _atlas_entry(jes: EtaJes) -> Entry:
    name = jes.algorithm

    def on_pt() -> dict[str, Any]:
        stack = jes.on_pt()
        return _whole_file(stack, [nodes.compound(name, "EtaJES on the pT", "JetPt", (), stack)])

    twin = Entry(name, "EtaJES", ("JetEta", "JetPt"), on_pt, is_compound=True)
    return Entry(
        name, "EtaJES", ("JetEta", "JetE"), lambda: _whole_file(jes.on_energy()), on_pt=twin
    )


def _order_of(entry: Entry) -> tuple[int, str]:
    """Residuals come after L3Absolute, and before L4 and above."""
    return (3, "~") if "Residual" in entry.level else (int(entry.level[1]), entry.level)


@dataclass(frozen=True)
class OfficialFile:
    entries: Sequence[Entry]

    @classmethod
    def of_json(cls, contents: Mapping[str, Any]) -> Self:
        """Only what is chosen later goes to correctionlib, which is slow on a whole file."""
        if contents["schema_version"] != 2:
            raise JetcalError(f"its schema_version is {contents['schema_version']!r:.20}, not 2")
        entries = []
        try:
            corrections = {each["name"]: each for each in contents["corrections"]}
            for each in (*(contents.get("compound_corrections") or ()), *corrections.values()):
                name = each["name"]
                is_compound = "stack" in each
                needed = [corrections[part] for part in dict.fromkeys(each.get("stack", [name]))]
                load = partial(_whole_file, needed, [each] if is_compound else [])
                inputs = [str(item["name"]) for item in each["inputs"]]
                entries.append(Entry(name, _level_in(name), inputs, load, is_compound))
        except (LookupError, TypeError, AttributeError) as error:
            raise not_correctionlib(error) from error
        return cls(entries)

    @classmethod
    def of_texts(cls, paths: Sequence[Path], are_picked: bool) -> Self:
        """The levels of each tag and type of jets also form a compound.

        A directory has alternatives, such as L1RC, so that takes only the four usual levels, and
        needs L2Relative among them. If the user picked the files one by one, it takes all.
        """
        entries = []
        sets: dict[str, list[Entry]] = {}
        for path in paths:
            text = read_maybe_gzipped(path)
            if not is_cms_text(text):
                if are_picked:
                    raise JetcalError(f"{path} is not CMS text")
                continue
            header = TextHeader.of(text)
            name = path.name.partition(".")[0]
            level = _level_in(name) or header.level
            entries.append(Entry(name, level, header.inputs, partial(_from_text, path, name, text)))
            if is_factor(level) and (are_picked or level in LEVELS):
                official = None if are_picked else OfficialName.parse(name)
                sets.setdefault(official.at(COMPOUND) if official else COMPOUND, []).append(
                    entries[-1]
                )
        compounds = []
        for name, levels in sets.items():
            if len({entry.level for entry in levels}) < len(levels):
                raise JetcalError(f"two of {', '.join(e.name for e in levels)} have the same level")
            is_whole = len(levels) > 1 if are_picked else RELATIVE in [e.level for e in levels]
            if is_whole:
                compounds.append(_in_turn(name, sorted(levels, key=_order_of)))
        return cls([*compounds, *entries])

    @classmethod
    def of_atlas(cls, path: Path) -> Self:
        """The EtaJES of each kind of jet."""
        configuration = Configuration.read(path)
        if not configuration.algorithms:
            raise JetcalError(
                f"{path} holds no EtaJES, which is all that jetcal applies of ATLAS's"
            )
        return cls([_atlas_entry(EtaJes(configuration, name)) for name in configuration.algorithms])

    def _candidates(self, wanted: str | None) -> list[Entry]:
        if wanted is None:
            compounds = [entry for entry in self.entries if entry.is_compound]
            others = [entry for entry in self.entries if entry.level not in NO_FACTORS]
            return compounds or others or list(self.entries)
        exact = [entry for entry in self.entries if entry.name == wanted]
        factors = [entry for entry in self.entries if is_factor(entry.level)]
        return exact[:1] or [
            e for e in factors if f"_{wanted}_" in f"_{e.name}_" or e.level == wanted
        ]

    def choose(self, wanted: str | None) -> Entry:
        """By its name, or by whole fields of that, such as L2Relative. MC goes before DATA."""
        candidates = self._candidates(wanted)
        if len(candidates) > 1:
            candidates = [entry for entry in candidates if "_MC_" in entry.name] or candidates
        if len(candidates) == 1:
            (entry,) = candidates
            if entry.level in NO_FACTORS or entry.level.startswith("Regrouped"):
                raise JetcalError(f"{entry.name} is no factor on a jet, so it corrects nothing")
            return entry
        ranked = sorted(
            candidates or self.entries,
            key=lambda entry: (not is_factor(entry.level), "_MC_" not in entry.name),
        )
        names = [entry.name for entry in ranked]
        listed = ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")
        start = "it has several corrections"
        if wanted and not candidates:
            start = f"it has no {wanted!r} among its corrections{suggest(wanted, names)}"
        raise JetcalError(f"{start}; name one as FILE:NAME. It holds {listed or 'none'}")

    def resolution_beside(self, chosen: Entry) -> Entry | None:
        """Its tag is often another than the correction's, so only the type of jets has to agree."""
        found = [entry for entry in self.entries if entry.level == RESOLUTION]
        if own := OfficialName.parse(chosen.name):
            found = [entry for entry in found if entry.name.endswith(f"_{own.jets}")]
            if len(found) > 1:
                found = [entry for entry in found if entry.name.startswith(own.tag)] or [
                    entry for entry in found if "_MC_" in entry.name
                ]
        return found[0] if len(found) == 1 else None
