"""Where an export goes, and the names that it is written under."""

import re
from dataclasses import dataclass
from pathlib import Path

from jetcal.calibration.chain import Chain
from jetcal.calibration.correctionlib_names import RECO_INPUTS
from jetcal.config.settings import FileSettings
from jetcal.exports.options import ExportOptions

DEFAULT_NAME = "Jetcal_V1_MC_L2Relative_AK4PF"
OFFICIAL_NAME = re.compile(r"(?:[^_.]+_){3,4}(L\d[A-Za-z0-9]*)_[^_.]+")
"""A name in the style of CMS. The group is the level of the correction."""

_TRUTH_BRANCHES = {"mass": r"mass|[._]f?m$", "energy": r"energy|[._]f?e$|^refe$|cosh"}


def _calibrated_quantity(chain: Chain) -> str:
    """pt, energy or mass, as far as the name of the truth branch tells."""
    settings = chain.provenance.settings
    truth = (settings.truth or "").lower() if isinstance(settings, FileSettings) else ""
    return next((name for name, form in _TRUTH_BRANCHES.items() if re.search(form, truth)), "pt")


@dataclass(frozen=True)
class ExportTarget:
    """The correction `name` in the file `path`, whose input for the raw value is called `reco`."""

    path: Path
    name: str
    reco: str

    @classmethod
    def choose(cls, chain: Chain, path: Path, options: ExportOptions) -> "ExportTarget":
        stem = path.name.partition(".")[0]
        name = options.name or (stem if OFFICIAL_NAME.fullmatch(stem) else DEFAULT_NAME)
        return cls(path, name, RECO_INPUTS[options.quantity or _calibrated_quantity(chain)])
