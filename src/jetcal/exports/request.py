"""What is to be exported, and under which names."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.calibration.calibration import chain_of
from jetcal.calibration.chain import Chain
from jetcal.calibration.official.names import (
    MASS_INPUT,
    NOT_DERIVED,
    OFFSET,
    OWN_SOURCES,
    RECO_INPUTS,
    RELATIVE,
    RESOLUTION,
    SCALE_FACTOR_ERROR,
    UNCERTAINTY,
    UNCERTAINTY_SOURCES,
    VARIABLE_INPUTS,
    OfficialName,
    is_factor,
)
from jetcal.calibration.steps.offset import OffsetStep
from jetcal.config.settings import ModelSettings
from jetcal.exports.options import ExportOptions
from jetcal.response.pairs import MASS_RATIO

WHOLE_SET = "calibration"
"""The content that a name asks for unless it names a resolution or an uncertainty."""

_PARTS = (RESOLUTION, UNCERTAINTY, UNCERTAINTY_SOURCES)


def _content_named(text: str, sources: Sequence[str]) -> str:
    """`sources` are those that it may ask for by a word in it."""
    official = OfficialName.parse(text)
    if official and official.level in NOT_DERIVED:
        raise JetcalError(f"jetcal derives no {official.level}, so it cannot write one as {text}")
    words = re.sub(r"\W", "_", f"_{official.level if official else text}_")
    longest_first = sorted([*_PARTS, *sources], key=len, reverse=True)
    return next((part for part in longest_first if f"_{part}_" in words), WHOLE_SET)


def _type_of_jets(chain: Chain) -> str:
    is_fat = any(re.search("FatJet|AK8", text) for text in chain.provenance.raw_values)
    return "AK8PF" if is_fat else OfficialName().jets


@dataclass(frozen=True)
class ExportRequest:
    """`name` is the one that the user chose, and `official` gives the names of all other parts.

    Attributes
    ----------
    content
        What the name asks for: the `WHOLE_SET` with all its parts, or one level or source.
    reco
        What the input for the raw value is called.
    differences
        Other calibrations, by the name of the uncertainty source that each makes.
    notes
        What the user should be told about the files.
    left_out
        Files that belong to the set but cannot be written. Older ones must not stay in it.
    """

    chain: Chain
    path: Path
    is_directory: bool
    options: ExportOptions
    name: str
    official: OfficialName
    content: str
    reco: str
    differences: Mapping[str, Chain]
    notes: list[Finding] = field(default_factory=list)
    left_out: list[Path] = field(default_factory=list)

    @classmethod
    def of(
        cls, chain: Chain, path: Path, is_directory: bool, options: ExportOptions
    ) -> "ExportRequest":
        stem = path.name.partition(".")[0]
        asked = options.name or stem
        official = OfficialName.parse(asked)
        own_parts = [*OWN_SOURCES, SCALE_FACTOR_ERROR]
        sources = [*own_parts, *options.difference]
        # A file's name in another style is only a name, and nothing in the file takes it.
        content = _content_named(asked, sources if official else own_parts if options.name else ())
        if OfficialName.parse(stem) and not is_directory:
            of_file = _content_named(stem, sources)
            if of_file != content and {of_file, content} & {WHOLE_SET, RESOLUTION}:
                raise JetcalError(f"the file is named as {of_file}, and its contents as {content}")
        notes = []
        if official is None:
            official = OfficialName(
                level=RELATIVE if content == WHOLE_SET else content, jets=_type_of_jets(chain)
            )
            if options.name and content != RESOLUTION and options.format != "atlas":
                notes.append(
                    Finding(
                        "export_name",
                        f"{options.name} is not in the style TAG_MC_LEVEL_JETS by which "
                        f"frameworks find a level, so the levels are named like {official}",
                    )
                )
        elif content == WHOLE_SET and not is_factor(official.level):
            notes.append(
                Finding(
                    "export_name",
                    f"{official.level} is no level or source of this calibration, so {asked} "
                    "holds the correction factor",
                )
            )
        if official.level in (OFFSET, "L1Offset") and not has_offset(chain):
            raise JetcalError(f"the calibration has no {official.level}: derive it with offset")
        return cls(
            chain=chain,
            path=path,
            is_directory=is_directory,
            options=options,
            name=options.name or str(official),
            official=official,
            content=content,
            reco=RECO_INPUTS[options.quantity or chain.quantity],
            differences={name: chain_of(other) for name, other in options.difference.items()},
            notes=notes,
        )

    @property
    def quantity(self) -> str:
        return self.options.quantity or self.chain.quantity

    def input_name(self, variable: str) -> str:
        """The name of a variable in the official files, or else its own."""
        if variable == MASS_RATIO:
            return MASS_INPUT
        meaning = self.chain.meaning_of(variable)
        return VARIABLE_INPUTS.get("eta" if meaning == "abseta" else meaning, variable)

    def note_if_pileup_is_included(self, level: str) -> None:
        """Frameworks apply L2Relative after L1FastJet, which would take pileup off twice."""
        chain = self.chain
        is_toy = isinstance(chain.provenance.settings, ModelSettings)
        if not (is_toy or chain.inherited or has_offset(chain)):
            self.notes.append(
                Finding(
                    "export_usage",
                    f"this {level} was derived with no offset, so it includes what L1FastJet "
                    "does: apply it to the value that it was derived from, not after an "
                    "official L1FastJet",
                )
            )


def has_offset(chain: Chain) -> bool:
    return any(isinstance(step, OffsetStep) for step in chain.earlier)
