"""Exporting a calibration."""

import re
import warnings
from pathlib import Path

from jetcal.base.errors import JetcalError, JetcalWarning
from jetcal.base.files import PathLike
from jetcal.calibration.calibration import Calibration, data_of
from jetcal.output.export.cms_text import write_cms_text
from jetcal.output.export.correction_json import write_correction
from jetcal.output.export.options import RECO_NAMES, ExportOptions
from jetcal.output.export.pieces import LOWEST_RECO

_DEFAULT_NAME = "Jetcal_V1_MC_L2Relative_AK4PF"
_OFFICIAL_NAME = re.compile(r"(?:[^_.]+_){3,4}(L\d[A-Za-z0-9]*)_[^_.]+")
_QUANTITIES = {"mass": r"mass|[._]f?m$", "energy": r"energy|[._]f?e$|^refe$|cosh"}


def _quantity(calibration: Calibration) -> str:
    truth = calibration.provenance.get("config", {}).get("truth", "").lower()
    return next((name for name, form in _QUANTITIES.items() if re.search(form, truth)), "pt")


def export(
    calibration: Calibration,
    path: PathLike,
    *,
    format: str | None = None,
    name: str | None = None,
    quantity: str | None = None,
) -> None:
    """Write a calibration as a factor on the raw reco value, for other programs to read.

    Parameters
    ----------
    format
        ``correctionlib``, gzipped if `path` ends in .gz, or ``cms-txt``, the default for .txt.
    name
        The correction's name. By default the file's, if that is in the style of CMS.
    quantity
        ``pt``, ``energy`` or ``mass``, which names the input. By default told from the truth.
    """
    options = ExportOptions.parse({"format": format, "name": name, "quantity": quantity})
    data, path = data_of(calibration), Path(path)
    stem = path.name.partition(".")[0]
    name = options.name or (stem if _OFFICIAL_NAME.fullmatch(stem) else _DEFAULT_NAME)
    reco = RECO_NAMES[options.quantity or _quantity(calibration)]
    notes = []
    if options.format == "cms-txt" or (options.format is None and path.suffix == ".txt"):
        if path.suffix == ".gz":
            raise JetcalError(f"CMS text is not compressed, so {path} cannot end in .gz")
        official = _OFFICIAL_NAME.fullmatch(name)
        write_cms_text(data, path, official[1] if official else "L2Relative", reco)
        if not _OFFICIAL_NAME.fullmatch(stem):
            notes.append(f"coffea reads this file only under a name like {_DEFAULT_NAME}.txt")
    else:
        write_correction(data, path, name, reco)
    if data.extrapolation == "linear":
        notes.append(
            f"a factor cannot follow linear extrapolation below {reco} = {LOWEST_RECO:g}, "
            "and is frozen there"
        )
    for note in notes:
        warnings.warn(note, JetcalWarning, stacklevel=2)
