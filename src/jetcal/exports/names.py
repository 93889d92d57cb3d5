"""The names in an export: of its corrections and of its inputs."""

import re
from dataclasses import dataclass

from jetcal.base.errors import JetcalError
from jetcal.calibration.chain import Chain
from jetcal.calibration.correctionlib_names import VARIABLE_INPUTS

RESOLUTION = "PtResolution"
UNCERTAINTY_LEVELS = ("Uncertainty", "UncertaintySources")
# Levels of official files that are measured in data, or are the resolutions of other quantities.
_FOREIGN_LEVELS = ("SF", "ScaleFactor", "EtaResolution", "PhiResolution")

_LEVEL = "|".join([r"L\d[A-Za-z0-9]*", RESOLUTION, *UNCERTAINTY_LEVELS, *_FOREIGN_LEVELS])
_OFFICIAL = re.compile(rf"(?P<tag>(?:[^_.]+_){{3,4}})(?P<level>{_LEVEL})_(?P<jets>[^_.]+)")


@dataclass(frozen=True)
class OfficialName:
    """A name in the style of CMS, such as Summer22_V1_MC_L2Relative_AK4PFPuppi."""

    tag: str = "Jetcal_V1_MC_"
    level: str = "L2Relative"
    jets: str = "AK4PF"

    @classmethod
    def parse(cls, text: str) -> "OfficialName | None":
        found = _OFFICIAL.fullmatch(text)
        return cls(**found.groupdict()) if found else None

    @classmethod
    def nearest(cls, text: str) -> "OfficialName":
        """The default for any other text, but with the level if that names no scale."""
        words = set(re.split(r"[\W_]", text))
        levels = [level for level in (RESOLUTION, *UNCERTAINTY_LEVELS) if level in words]
        name = cls.parse(text) or (cls(level=levels[0]) if levels else cls())
        if name.level in _FOREIGN_LEVELS:
            raise JetcalError(f"jetcal derives no {name.level}, so it cannot write one as {text}")
        return name

    def at(self, level: str) -> str:
        return f"{self.tag}{level}_{self.jets}"

    def __str__(self) -> str:
        return self.at(self.level)


def input_name(chain: Chain, variable: str) -> str:
    """The name of a variable in the official files, or else its own."""
    meaning = chain.meaning_of(variable)
    return VARIABLE_INPUTS.get("eta" if meaning == "abseta" else meaning, variable)
