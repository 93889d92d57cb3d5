"""Files opened as ntuples or as histogram files, whichever they are."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jetcal.base.errors import JetcalError
from jetcal.calibration.chain import Chain
from jetcal.config.settings import FileSettings
from jetcal.ntuple.input_files import expand_input_files, is_url
from jetcal.sources.histogram_files.histogram_file import is_histogram_file
from jetcal.sources.histogram_files.record import WHOLE, Shard
from jetcal.sources.histograms import HistogramSource
from jetcal.sources.inherited_settings import closure_settings
from jetcal.sources.pairs.existing_correction import ExistingCorrection
from jetcal.sources.shard_pairs import ShardPairSource
from jetcal.sources.source import Source

if TYPE_CHECKING:
    from jetcal.sources.ntuples import NtupleSource


def histogram_paths(values: Mapping[str, Any]) -> list[str] | None:
    """The files, if they are histogram files; None if they are ntuples."""
    inputs = expand_input_files(FileSettings.parse({"files": values.get("files")}).files)
    paths = [item.path for item in inputs]
    if is_url(paths[0]) or not is_histogram_file(paths[0]):
        return None
    if any(item.factor != 1 for item in inputs):
        raise JetcalError("a histogram file takes no factor; give it to `jetcal fill`")
    return paths


def open_ntuples(
    values: Mapping[str, Any], chains: Sequence[Chain] = (), shard: Shard | None = None
) -> "NtupleSource":
    """All ntuples for a whole study, or one `shard` of them to be histogrammed."""
    from jetcal.sources.ntuples import NtupleSource  # Awkward is slow to import.

    if chains:
        return NtupleSource(
            FileSettings.parse(closure_settings(chains, values)), shard or WHOLE, chains
        )
    after = ExistingCorrection.named(values.get("after"))
    settings = FileSettings.parse({**values, "after": after.text})
    if after.provenance:  # Its variables are read as they were when it was derived.
        earlier = after.provenance.given.variable
        inherited = {
            n: earlier[n] for n in after.variables if n in earlier and n not in settings.feature
        }
        if inherited:
            settings = settings.model_copy(update={"variable": inherited | settings.variable})
    histograms_only = shard is not None and not settings.has_earlier_steps
    return NtupleSource(settings, shard or WHOLE, (), after, histograms_only)


def open_files(values: Mapping[str, Any], chains: Sequence[Chain] = ()) -> Source:
    """Ntuples or histograms, to derive from or to measure the closure of `chains` on."""
    if not (paths := histogram_paths(values)):
        return open_ntuples(values, chains)
    source = HistogramSource(paths, values)
    needs_pairs = isinstance(source.settings, FileSettings) and source.settings.has_earlier_steps
    return ShardPairSource(source) if needs_pairs and not chains else source
