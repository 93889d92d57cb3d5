"""What CMS calls its corrections, and their inputs."""

import re
from dataclasses import dataclass

RECO_INPUTS = {"pt": "JetPt", "energy": "JetE", "mass": "JetMass"}
"""For each quantity that can be calibrated, the input that takes its raw value."""

MASS_INPUT = RECO_INPUTS["mass"]

VARIABLE_INPUTS = {"eta": "JetEta", "phi": "JetPhi", "area": "JetA", "rho": "Rho", "npv": "NPV"}


OFFSET = "L1FastJet"
RELATIVE = "L2Relative"
ABSOLUTE = "L3Absolute"
RESIDUAL = "L2L3Residual"
LEVELS = (OFFSET, RELATIVE, ABSOLUTE, RESIDUAL)
"""Frameworks apply these in turn."""

COMPOUND = "L1L2L3Res"
MASS_SCALE = "MassScale"
ETA_CORRECTION = "EtaCorrection"
RESOLUTION = "PtResolution"
SCALE_FACTOR = "ScaleFactor"
SCALE_FACTOR_IN_TEXT = "SF"
SCALE_FACTOR_ERROR = "SFUncertainty"
UNCERTAINTY = "Uncertainty"
UNCERTAINTY_SOURCES = "UncertaintySources"
STATISTICAL = "Statistical"
NON_CLOSURE = "NonClosure"
TOTAL = "Total"
OWN_SOURCES = (STATISTICAL, NON_CLOSURE, TOTAL)

NOT_DERIVED = (SCALE_FACTOR, SCALE_FACTOR_IN_TEXT, "EtaResolution", "PhiResolution")
"""These are measured in data, or are the resolutions of other quantities."""

NO_FACTORS = (
    MASS_SCALE,
    ETA_CORRECTION,
    RESOLUTION,
    SCALE_FACTOR_ERROR,
    UNCERTAINTY,
    UNCERTAINTY_SOURCES,
    *OWN_SOURCES,
    *NOT_DERIVED,
)
"""The levels that are not multiplied onto a jet's pT."""

_FACTOR = r"L\d[A-Za-z0-9]*"
_KNOWN = "|".join([_FACTOR, *NO_FACTORS])
_FIELDS = r"[^./\\]+"
_STYLES = (
    rf"(?P<tag>{_FIELDS}_(?:MC|DATA)_)(?P<level>{_KNOWN})_(?P<jets>{_FIELDS})",
    rf"(?P<tag>{_FIELDS}_(?:MC|DATA)_)(?P<level>{_FIELDS})_(?P<jets>[^_./\\]+)",
    rf"(?P<tag>(?:[^_./\\]+_){{3,}})(?P<level>{_KNOWN})_(?P<jets>[^_./\\]+)",
)


@dataclass(frozen=True)
class OfficialName:
    """A name in the style of CMS, such as Summer22_V1_MC_L2Relative_AK4PFPuppi."""

    tag: str = "Jetcal_V1_MC_"
    level: str = RELATIVE
    jets: str = "AK4PF"

    @classmethod
    def parse(cls, text: str) -> "OfficialName | None":
        found = next(filter(None, (re.fullmatch(style, text) for style in _STYLES)), None)
        return cls(**found.groupdict()) if found else None

    def at(self, level: str) -> str:
        return f"{self.tag}{level}_{self.jets}"

    def __str__(self) -> str:
        return self.at(self.level)


def is_factor(level: str) -> bool:
    """Whether CMS gives a factor on the jet under this level, as it does under L2Relative."""
    return re.fullmatch(_FACTOR, level) is not None
