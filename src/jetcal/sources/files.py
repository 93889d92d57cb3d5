"""Files opened as ntuples, as jetcal's histogram files or as a user's histograms."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any, Literal

from jetcal.base.errors import JetcalError
from jetcal.base.own_files import HISTOGRAMS, own_root_kind
from jetcal.base.root_records import has_key, top_keys
from jetcal.calibration.chain import Chain
from jetcal.config.file_names import InMemory, is_histogram
from jetcal.config.input_options import InputOptions
from jetcal.config.settings import FileSettings
from jetcal.execution.engine import Engine
from jetcal.ntuple.files.expansion import expand_input_files
from jetcal.ntuple.files.input_file import InputFile, open_bytes
from jetcal.ntuple.formats.bad_file import BadFileError, errors_mean_bad_file
from jetcal.ntuple.formats.opener import open_tree_file
from jetcal.sources.histogram_files.record import WHOLE, Shard
from jetcal.sources.histograms import HistogramSource
from jetcal.sources.inherited_settings import closure_settings
from jetcal.sources.ntuples import NtupleSource
from jetcal.sources.pairs.existing_correction import ExistingCorrection
from jetcal.sources.shard_pairs import ShardPairSource
from jetcal.sources.source import Source
from jetcal.sources.user_histograms.reading import names_histogram
from jetcal.sources.user_histograms.source import UserHistogramSource

Content = Literal["ntuple", "histogram file", "user histogram"]


def content_of(item: InputFile, tree: object = None) -> Content:
    """`tree` is the option of that name, which may also name a histogram."""
    if isinstance(item.address, InMemory):
        return "user histogram" if is_histogram(item.address.value) else "ntuple"
    name = item.tree or (tree if isinstance(tree, str) else None)
    with errors_mean_bad_file(item.path), closing(open_bytes(item.address)) as source:
        if own_root_kind(source) == HISTOGRAMS:
            return "histogram file"
        keys = top_keys(source)
    if keys and (name or not has_key(keys, "TTree")):
        with closing(open_tree_file(item)) as file:
            return "user histogram" if names_histogram(file, name) else "ntuple"
    return "ntuple"


def _settings(
    values: Mapping[str, Any], chains: Sequence[Chain]
) -> tuple[FileSettings, ExistingCorrection]:
    if chains:
        return FileSettings.parse(closure_settings(chains, values)), ExistingCorrection()
    after = ExistingCorrection.named(values.get("after"))
    settings = FileSettings.parse({**values, "after": after.text})
    if after.provenance:  # Its variables are read as they were when it was derived.
        earlier = after.provenance.given.variable
        inherited = {
            n: earlier[n] for n in after.variables if n in earlier and n not in settings.feature
        }
        if inherited:
            settings = settings.model_copy(update={"variable": inherited | settings.variable})
    return settings, after


def open_ntuples(
    values: Mapping[str, Any],
    engine: Engine,
    chains: Sequence[Chain] = (),
    shard: Shard | None = None,
) -> NtupleSource:
    """All ntuples for a whole study, or one `shard` of them to be histogrammed."""
    settings, after = _settings(values, chains)
    histograms_only = shard is not None and not (chains or settings.has_earlier_steps)
    return NtupleSource(settings, shard or WHOLE, chains, after, histograms_only, engine)


def open_files(values: Mapping[str, Any], engine: Engine, chains: Sequence[Chain] = ()) -> Source:
    """Ntuples or histograms, to derive from or to measure the closure of `chains` on."""
    inputs = expand_input_files(values.get("files", []))
    try:
        content = content_of(inputs[0], values.get("tree"))
    except BadFileError:
        if not values.get("skip_bad_files"):
            raise
        content = "ntuple"
    if content == "ntuple":
        return open_ntuples(values, engine, chains)
    if content == "user histogram":
        settings, after = _settings(values, chains)
        if chains:  # How the calibration's ntuples were read means nothing here.
            typed = {key: getattr(settings, key) for key in settings.model_fields_set}
            unasked = set(InputOptions.model_fields) - set(values)
            settings = FileSettings.parse({k: v for k, v in typed.items() if k not in unasked})
        return UserHistogramSource(settings, inputs, chains, after)
    source = HistogramSource(histogram_file_inputs(inputs), values)
    needs_pairs = isinstance(source.settings, FileSettings) and source.settings.has_earlier_steps
    return ShardPairSource(source) if needs_pairs and not chains else source


def histogram_file_inputs(inputs: Sequence[InputFile]) -> list[str]:
    """Their addresses."""
    if any(item.factor != 1 or item.normalisation or item.entries for item in inputs):
        raise JetcalError(
            "a histogram file takes no factor, xsec or entries; give it to `jetcal fill`"
        )
    return [item.address for item in inputs]
