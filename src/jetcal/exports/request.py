"""What is to be exported, and under which names."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from jetcal.base.errors import JetcalError
from jetcal.calibration.chain import Chain
from jetcal.calibration.correctionlib_names import RECO_INPUTS
from jetcal.calibration.quantity import calibrated_quantity
from jetcal.calibration.steps.offset import OffsetStep
from jetcal.config.settings import ModelSettings
from jetcal.exports.names import RESOLUTION, OfficialName, input_name
from jetcal.exports.options import ExportOptions


@dataclass(frozen=True)
class ExportRequest:
    """`name` is the one that the user chose, and `official` gives the names of all other parts.

    Attributes
    ----------
    reco
        What the input for the raw value is called.
    differences
        Other calibrations, by the name of the uncertainty source that each makes.
    notes
        What the user should be told about the files.
    """

    chain: Chain
    path: Path
    name: str
    official: OfficialName
    reco: str
    differences: Mapping[str, Chain]
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, chain: Chain, path: Path, options: ExportOptions, differences: Mapping[str, Chain]
    ) -> "ExportRequest":
        stem = path.name.partition(".")[0]
        official = OfficialName.nearest(options.name or stem)
        if (
            (of_file := OfficialName.nearest(stem)).level != official.level
            and RESOLUTION in (of_file.level, official.level)
            and OfficialName.parse(stem)
        ):
            raise JetcalError(
                f"the file is named as {of_file.level}, and its contents as {official.level}"
            )
        has_offset = any(isinstance(step, OffsetStep) for step in chain.earlier)
        if official.level in ("L1FastJet", "L1Offset") and not has_offset:
            raise JetcalError(f"the calibration has no {official.level}: derive it with offset")
        reco = RECO_INPUTS[options.quantity or calibrated_quantity(chain)]
        return cls(chain, path, options.name or str(official), official, reco, differences)

    def input_name(self, variable: str) -> str:
        return input_name(self.chain, variable)

    def note_if_pileup_is_included(self, level: str) -> None:
        """Frameworks apply L2Relative after L1FastJet, which would take pileup off twice."""
        chain = self.chain
        is_toy = isinstance(chain.provenance.settings, ModelSettings)
        if not (is_toy or chain.inherited or any(isinstance(s, OffsetStep) for s in chain.earlier)):
            self.notes.append(
                f"this {level} was derived with no offset, so it includes what L1FastJet does: "
                "apply it to the value that it was derived from, not after an official L1FastJet"
            )
