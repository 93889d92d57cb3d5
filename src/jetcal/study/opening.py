"""The source that a list of files makes."""

from collections.abc import Mapping, Sequence
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.calibration.data import CalibrationData
from jetcal.ntuple.sources import expand, is_url
from jetcal.study.histogram_file import is_histogram_file
from jetcal.study.histogram_source import HistogramSource
from jetcal.study.inheriting import closure_settings
from jetcal.study.settings import FileSettings
from jetcal.study.source import Source


def histogram_paths(values: Mapping[str, Any]) -> list[str] | None:
    """The files, if they are histogram files; None if they are ntuples."""
    sources = expand(FileSettings.parse({"files": values.get("files")}).files)
    paths = [source.path for source in sources]
    if is_url(paths[0]) or not is_histogram_file(paths[0]):
        return None
    if any(source.factor != 1 for source in sources):
        raise JetcalError("a histogram file takes no factor; give it to `jetcal fill`")
    return paths


def open_files(values: Mapping[str, Any], calibrations: Sequence[CalibrationData] = ()) -> Source:
    """Ntuples or histograms, to derive from or to measure the closure of `calibrations` on."""
    if paths := histogram_paths(values):
        return HistogramSource(paths, values)
    from jetcal.study.ntuple_source import NtupleSource  # Awkward is slow to import.

    return NtupleSource(
        FileSettings.parse(closure_settings(calibrations, values) if calibrations else values)
    )
