"""Files opened as ntuples or as histogram files, whichever they are."""

from collections.abc import Mapping, Sequence
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.calibration.chain import Chain
from jetcal.config.settings import FileSettings
from jetcal.ntuple.input_files import expand_input_files, is_url
from jetcal.sources.histogram_files.histogram_file import is_histogram_file
from jetcal.sources.histograms import HistogramSource
from jetcal.sources.inherited_settings import closure_settings
from jetcal.sources.source import Source


def histogram_paths(values: Mapping[str, Any]) -> list[str] | None:
    """The files, if they are histogram files; None if they are ntuples."""
    inputs = expand_input_files(FileSettings.parse({"files": values.get("files")}).files)
    paths = [item.path for item in inputs]
    if is_url(paths[0]) or not is_histogram_file(paths[0]):
        return None
    if any(item.factor != 1 for item in inputs):
        raise JetcalError("a histogram file takes no factor; give it to `jetcal fill`")
    return paths


def open_files(values: Mapping[str, Any], chains: Sequence[Chain] = ()) -> Source:
    """Ntuples or histograms, to derive from or to measure the closure of `chains` on."""
    if paths := histogram_paths(values):
        return HistogramSource(paths, values)
    from jetcal.sources.ntuples import NtupleSource  # Awkward is slow to import.

    return NtupleSource(FileSettings.parse(closure_settings(chains, values) if chains else values))
