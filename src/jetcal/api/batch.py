"""Job arrays: histogram files filled in shards, and merged."""

import re
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike
from jetcal.base.own_files import HISTOGRAMS, claimed_file, proven_kind, refuse_inputs
from jetcal.base.progress import Progress
from jetcal.calibration.calibration import load_all
from jetcal.calibration.chain import Chain, chain_fingerprints
from jetcal.config.resolve_settings import read_settings, split_execution
from jetcal.config.settings import ToySettings
from jetcal.execution.engine import Engine, start_engine
from jetcal.histograms.histogram_file import HistogramFile
from jetcal.histograms.merging import merge_files
from jetcal.histograms.record import FillRecord
from jetcal.ntuple.dataset import Shard
from jetcal.ntuple.finding import FoundFiles, find_files
from jetcal.response.pairs import Pairs
from jetcal.sources.files import NtupleSource
from jetcal.sources.shards import histogram_file_inputs, stored_pairs
from jetcal.sources.source import PairSource, Source


def parse_shard(text: str) -> Shard:
    """Shard n/n is shard 0/n, so that job arrays may count from 0 or from 1."""
    match = re.fullmatch(r"\s*(\d{1,7})\s*/\s*(\d{1,7})\s*", text)
    if not match or int(match[2]) == 0 or int(match[1]) > int(match[2]):
        raise JetcalError(f"shard: expected i/n with i from 0 to n, such as 3/10, got {text!r}")
    return int(match[1]) % int(match[2]), int(match[2])


def _refuse_other_run(output: Path, force: bool, record: FillRecord) -> None:
    if force or proven_kind(output) != HISTOGRAMS:
        return
    stored = HistogramFile.read(output).record
    is_same_run = (
        stored.settings.as_dict() == record.settings.as_dict()
        and stored.calibrations == record.calibrations
        and set(stored.shards) <= set(record.shards)
    )
    if not is_same_run:
        raise JetcalError(f"{output} holds another run's histograms; replace it with --force")


def _pairs_for_later_passes(source: Source) -> Iterable[Pairs]:
    if not (isinstance(source, PairSource) and source.settings.needs_single_jets):
        return ()
    return source.stream


def _open(
    found: FoundFiles, values: dict[str, Any], engine: Engine, chains: Sequence[Chain], shard: Shard
) -> Source:
    if "model" in values:
        from jetcal.sources.toys import ToySource  # SciPy is slow to import.

        return ToySource(ToySettings.parse(values), shard)
    return NtupleSource(found, values, engine, chains, shard)


def fill(
    output: Path,
    shard: str,
    calibration: Sequence[PathLike],
    config: PathLike | None,
    force: bool,
    progress: Progress,
    **given: Any,
) -> HistogramFile:
    """Histogram one shard of the files, or of toy jets if a model is given instead."""
    values, execution = split_execution(read_settings(config, given))
    part = parse_shard(shard)
    calibrations, paths = load_all(list(calibration))
    found = FoundFiles([], []) if "model" in values else find_files(values.get("files", []))
    with (
        claimed_file(output, HISTOGRAMS, force, [*paths, *found.paths]) as path,
        start_engine(execution, progress=progress) as engine,
        closing(_open(found, values, engine, calibrations, part)) as source,
    ):
        record = replace(source.record, calibrations=chain_fingerprints(calibrations))
        refuse_inputs([path], source.files)
        _refuse_other_run(path, force, record)
        if calibrations:
            filled = source.fill_calibrated(engine, calibrations)
        else:
            filled = source.fill_raw(engine)
            source.add_calibrated(engine, filled, ())
        stored = HistogramFile(filled.binning, filled.pack(), record)
        stored.write(path, pairs=_pairs_for_later_passes(source))
    return stored


def merge(
    files: Sequence[PathLike], output: Path, allow_missing: bool, force: bool
) -> HistogramFile:
    from jetcal.report.study_files import browsable_histograms  # Slow to import, for fill.

    found = find_files(files)
    paths = histogram_file_inputs(found.files)
    for note in found.warnings:
        note.warn(stacklevel=2)
    with claimed_file(output, HISTOGRAMS, force, paths) as path:
        merged = merge_files(paths, allow_missing)
        _refuse_other_run(path, force, merged.record)
        merged.write(path, browsable_histograms(merged.unpack()), stored_pairs(paths, keep="never"))
    return merged
