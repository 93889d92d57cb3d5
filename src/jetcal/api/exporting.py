"""Exporting a calibration."""

import importlib
import warnings
from collections.abc import Callable
from pathlib import Path

from jetcal.base.errors import JetcalError, JetcalWarning
from jetcal.base.files import PathLike
from jetcal.calibration.calibration import Calibration, chain_of
from jetcal.calibration.chain import Chain
from jetcal.exports import EXPORT_FORMATS
from jetcal.exports.cubic_pieces import LOWEST_RECO
from jetcal.exports.options import ExportOptions
from jetcal.exports.target import ExportTarget


def _writer(format: str | None, path: Path) -> Callable[[Chain, ExportTarget], list[str]]:
    by_suffix = (name for name, (_, suffix) in EXPORT_FORMATS.items() if suffix == path.suffix)
    module, _ = EXPORT_FORMATS[format or next(by_suffix, next(iter(EXPORT_FORMATS)))]
    writer: Callable[..., list[str]] = importlib.import_module(f"jetcal.exports.{module}").write
    return writer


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
    calibration
        The one to export.
    path
        The file to write.
    format
        ``correctionlib``, gzipped if `path` ends in .gz, or ``cms-txt``, the default for .txt.
    name
        The correction's name. By default the file's, if that is in the style of CMS.
    quantity
        ``pt``, ``energy`` or ``mass``, which names the input. By default it is
        inferred from the name of the truth branch.

    Examples
    --------
    >>> import correctionlib, jetcal
    >>> calibration = jetcal.derive_files("data/example.root").calibrations["median"]
    >>> export(calibration, "jec.json", name="mine")
    >>> factor = correctionlib.CorrectionSet.from_file("jec.json")["mine"].evaluate(0.0, 50.0)
    >>> round(50 * factor / calibration.apply(50), 5)
    1.0
    """
    options = ExportOptions.parse({"format": format, "name": name, "quantity": quantity})
    chain, path = chain_of(calibration), Path(path)
    if chain.earlier:
        raise JetcalError("a calibration of several steps cannot be exported")
    target = ExportTarget.choose(chain, path, options)
    notes = _writer(options.format, path)(chain, target)
    if chain.last.extrapolation == "linear":
        notes.append(
            f"a factor cannot follow linear extrapolation below {target.reco} = {LOWEST_RECO:g}, "
            "and is frozen there"
        )
    for note in notes:
        warnings.warn(note, JetcalWarning, stacklevel=2)
