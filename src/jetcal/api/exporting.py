"""Exporting a calibration."""

import importlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path

from jetcal.base.files import PathLike, as_path
from jetcal.base.own_files import EXPORT, check_replaceable, write_own_files
from jetcal.calibration.calibration import Calibration, chain_of
from jetcal.execution.threads import single_threaded_blas
from jetcal.exports import EXPORT_FORMATS
from jetcal.exports.options import ExportOptions
from jetcal.exports.request import ExportRequest


def _writer(request: ExportRequest) -> Callable[[ExportRequest], dict[Path, bytes]]:
    suffix = ".txt" if request.is_directory else request.path.suffix
    by_suffix = (name for name, (_, own) in EXPORT_FORMATS.items() if own == suffix)
    module, _ = EXPORT_FORMATS[
        request.options.format or next(by_suffix, next(iter(EXPORT_FORMATS)))
    ]
    writer: Callable[..., dict[Path, bytes]] = importlib.import_module(
        f"jetcal.exports.{module}"
    ).contents
    return writer


def export(
    calibration: Calibration | PathLike,
    path: PathLike,
    *,
    format: str | None = None,
    name: str | None = None,
    quantity: str | None = None,
    difference: Mapping[str, Calibration | PathLike] | None = None,
    scale_factor: str | None = None,
) -> list[Path]:
    """Write a calibration, its resolution and its uncertainty for other programs to read.

    A `JetcalWarning` says what the format loses, and how the files have to be used.

    Parameters
    ----------
    calibration
        The one to export, its file, or a study's directory.
    path
        The file to write. For CMS text its name chooses the level, such as ``L2Relative`` or
        ``PtResolution``, and a directory, which may be written as ``DIR/``, gets all levels.
    format
        ``correctionlib``, gzipped if `path` ends in .gz, or ``cms-txt``, the default for .txt and
        for a directory. ``atlas`` writes the files of JetCalibTools into the directory `path`.
    name
        A name in the style of CMS, whose tag and jet type all parts take. By default the file's, if
        that is in this style. For ATLAS it is that of the jets, such as ``AntiKt4EMPFlow``.
    quantity
        ``pt``, ``energy`` or ``mass``, which names the input. By default it is inferred from the
        names of the truth and reco branches.
    difference
        Other calibrations or their files, by name. The difference from each is an uncertainty
        source.
    scale_factor
        ``coffea``, the default, or ``pocketcoffea``: whose layout the resolution's scale factor has
        in correctionlib.

    Returns
    -------
    list of pathlib.Path
        The files that were written.

    Examples
    --------
    >>> import correctionlib, jetcal, warnings
    >>> calibration = jetcal.derive_model(model="linear")
    >>> with warnings.catch_warnings(action="ignore"):
    ...     written = export(calibration, "jec.json", name="mine")
    >>> factor = correctionlib.CorrectionSet.from_file("jec.json")["mine"].evaluate(0.0, 50.0)
    >>> round(50 * factor / calibration.apply(50), 5)
    1.0
    """
    given = {"format": format, "name": name, "quantity": quantity, "difference": difference}
    options = ExportOptions.parse(given | {"scale_factor": scale_factor})
    target = as_path(path)
    is_directory = os.fsdecode(path).endswith(("/", os.sep)) or os.path.isdir(target)  # noqa: PTH112
    request = ExportRequest.of(chain_of(calibration), target, is_directory, options)
    with single_threaded_blas():
        contents = _writer(request)(request)
    for stale in request.left_out:
        check_replaceable(stale, EXPORT)
    write_own_files(contents, EXPORT)
    for stale in request.left_out:
        stale.unlink(missing_ok=True)
    for note in dict.fromkeys(request.notes):
        note.warn(stacklevel=2)
    return list(contents)
