"""The histogram files of `jetcal fill` as the source of a study."""

import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.base.urls import without_credentials
from jetcal.calibration.chain import Chain, chain_fingerprints
from jetcal.calibration.existing_correction import ExistingCorrection
from jetcal.config.input_files import InputFile
from jetcal.config.resolve_settings import override
from jetcal.config.settings import ANALYSIS_KEYS
from jetcal.execution.engine import Engine
from jetcal.histograms.histogram_file import STORED_PAIR_COLUMNS, STORED_PAIRS
from jetcal.histograms.merging import merge_files
from jetcal.ntuple.expressions import Branch
from jetcal.ntuple.finding import FoundFiles
from jetcal.ntuple.formats import open_tree_file
from jetcal.ntuple.formats.tree import ColumnReader
from jetcal.response.histogram_set import FIT, RAW, HistogramSet
from jetcal.response.pairs import Pairs
from jetcal.sources.source import PairSource, Source
from jetcal.sources.stream import Keep, PairStream


def histogram_file_inputs(inputs: Sequence[InputFile]) -> list[str]:
    """Their addresses."""
    if any(item.factor != 1 or item.normalisation or item.entries for item in inputs):
        raise JetcalError(
            "a histogram file takes no factor, xsec or entries; give it to `jetcal fill`"
        )
    return [item.address for item in inputs]


class HistogramSource(Source):
    """The jets were histogrammed earlier, so only the settings of the analysis can change."""

    def __init__(self, found: FoundFiles, given: Mapping[str, Any]) -> None:
        self.files = paths = histogram_file_inputs(found.files)
        self._file = merge_files(paths)
        filled = self._file.record.settings
        given = {key: value for key, value in given.items() if key != "files"}
        settings = type(filled).parse(override(filled.as_dict(), given))
        for key in sorted(set(given) - ANALYSIS_KEYS):
            if getattr(settings, key) != getattr(filled, key):
                raise JetcalError(
                    f"{paths[0]} was filled with {key} = {getattr(filled, key)!s:.80}, which "
                    "cannot change now; fill it again"
                )
        self.binning = self._file.binning
        record = self._file.record.with_settings(settings)
        notes = [*record.warnings, *found.warnings]
        if record.missing_shards:
            notes.append(
                Finding("missing_shards", f"{record.missing_shards}; their jets are left out")
            )
        self.record = replace(record, warnings=tuple(notes))

    def config(self) -> dict[str, Any]:
        analysis = self.settings.model_dump(include=set(ANALYSIS_KEYS), exclude_none=True)
        return {**analysis, "files": without_credentials(self.files)}

    def _histograms(self, chains: Sequence[Chain]) -> HistogramSet:
        """The raw histograms, and the calibrated ones if these very chains made them."""
        filled = self._file.unpack()
        matching = chain_fingerprints(chains).items() <= self.record.calibrations.items()
        if not (chains and matching):
            filled.profiles = {}
            filled.histograms = {n: h for n, h in filled.histograms.items() if n in (RAW, FIT)}
        return filled

    def fill_raw(self, engine: Engine) -> HistogramSet:
        return self._histograms(())

    def add_calibrated(self, engine: Engine, filled: HistogramSet, chains: Sequence[Chain]) -> None:
        """There are no single jets to calibrate."""

    def fill_calibrated(self, engine: Engine, chains: Sequence[Chain]) -> HistogramSet:
        filled = self._histograms(chains)
        if not (filled.has_calibrated or all(map(self._has_one_curve_per_region, chains))):
            raise JetcalError(
                "the histograms are not binned as the calibration is; fill them with "
                "`jetcal fill --calibration`"
            )
        return filled

    def _has_one_curve_per_region(self, chain: Chain) -> bool:
        regions = self.binning.regions
        served = chain.last.served_regions
        if chain.earlier or not set(served.names) <= set(regions.names):
            return False
        return None not in (served.containing(regions[k]) for k in range(regions.count))


class ShardPairSource(PairSource):
    """The first pass was made by `jetcal fill`, and the others run on the pairs that it stored."""

    def __init__(self, histograms: HistogramSource) -> None:
        self._histograms = histograms
        self.binning = histograms.binning
        self.record = histograms.record
        self.files = histograms.files
        self.stream = stored_pairs(self.files, keep="anywhere")
        if not self.stream.tasks and histograms.fill_raw(Engine())[RAW].sums.any():
            raise JetcalError(
                f"{self.files[0]} holds no single jets, which feature, offset, after, mass and "
                "eta_correction need; derive from the ntuples, or from the files of `jetcal fill`"
            )
        self.variables = tuple(next(iter(self.stream)).variables) if self.stream.tasks else ()
        self.start_from(ExistingCorrection.named(self.settings.after))

    def config(self) -> dict[str, Any]:
        return self._histograms.config()

    def fill_raw(self, engine: Engine) -> HistogramSet:
        return self._histograms.fill_raw(engine)


@dataclass(frozen=True, eq=False)
class _StoredChunk:
    entries: int
    columns: ColumnReader
    branches: dict[str, Branch]


def _read_stored(names: Sequence[str], chunk: _StoredChunk) -> Pairs:
    columns = chunk.columns()
    return Pairs.from_columns({name: columns[chunk.branches[name]].values for name in names})


def stored_pairs(paths: Sequence[str], keep: Keep) -> PairStream:
    """The pairs in histogram files, with the columns that all have."""
    chunks = []
    for path in paths:
        file = open_tree_file(InputFile(path))
        if names := file.note(STORED_PAIR_COLUMNS):
            tree = file.tree(STORED_PAIRS)
            branches = {name: Branch(f"column{k}") for k, name in enumerate(json.loads(names))}
            for start, stop in itertools.pairwise(tree.boundaries([branches["truth"]])):
                reader = tree.reader(list(branches.values()), start, stop)
                chunks.append(_StoredChunk(stop - start, reader, branches))
    all_names = dict.fromkeys(name for chunk in chunks for name in chunk.branches)
    common = [name for name in all_names if all(name in chunk.branches for chunk in chunks)]
    return PairStream(partial(_read_stored, common), chunks, keep)
