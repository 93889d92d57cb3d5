"""Job arrays: histogram files filled in shards, and merged."""

import re
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from jetcal.api.studies import load_all
from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike, check_writable
from jetcal.ntuple.sources import expand, refuse_overwriting
from jetcal.output.study_files import browsable_histograms
from jetcal.study.engine import Progress, start_engine
from jetcal.study.gathering import gather, split_execution
from jetcal.study.histogram_file import HistogramFile, is_histogram_file
from jetcal.study.inheriting import closure_settings
from jetcal.study.merging import merge_files
from jetcal.study.ntuple_source import NtupleSource
from jetcal.study.settings import FileSettings, ToySettings
from jetcal.study.source import Shard, Source, calibration_digests
from jetcal.study.toy_source import ToySource


def parse_shard(text: str) -> Shard:
    """Shard n/n is shard 0/n, so that job arrays may count from 0 or from 1."""
    match = re.fullmatch(r"\s*(\d{1,7})\s*/\s*(\d{1,7})\s*", text)
    if not match or int(match[2]) == 0 or int(match[1]) > int(match[2]):
        raise JetcalError(f"shard: expected i/n with i from 0 to n, such as 3/10, got {text!r}")
    return int(match[1]) % int(match[2]), int(match[2])


def _check_output(output: Path, force: bool, files: Sequence[PathLike]) -> None:
    """A retried job may replace its own histogram file, but no other file."""
    check_writable(output.parent)
    refuse_overwriting([output], expand(files) if files else [])
    if output.exists() and not (force or is_histogram_file(output)):
        raise JetcalError(f"{output} exists and is no histogram file; replace it with --force")


def _refuse_other_run(output: Path, force: bool, record: dict[str, Any]) -> None:
    if force or not output.exists():
        return
    stored = HistogramFile.read(output).record
    if any(stored[key] != record[key] for key in ("config", "calibrations")) or not all(
        part in record["parts"] for part in stored["parts"]
    ):
        raise JetcalError(f"{output} holds another run's histograms; replace it with --force")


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
    values, execution = split_execution(gather(config, given))
    part, (calibrations, _) = parse_shard(shard), load_all(list(calibration))
    _check_output(output, force, values.get("files", []))
    source: Source
    if "model" in values:
        source = ToySource(ToySettings.parse(values), part)
        if any(data.regions != source.binning.regions for data in calibrations):
            raise JetcalError("toy jets must be binned `by` as the calibration is")
    else:
        values = closure_settings(calibrations, values) if calibrations else values
        source = NtupleSource(FileSettings.parse(values), part, cached=False)
    record = {**source.record, "calibrations": calibration_digests(calibrations)}
    with closing(source), start_engine(execution, progress=progress) as engine:
        _refuse_other_run(output, force, record)
        if calibrations:
            tally = source.fill_calibrated(engine, calibrations)
        else:
            tally = source.fill_raw(engine)
            source.add_calibrated(engine, tally, ())
    stored = HistogramFile(tally.binning, tally.pack(), record)
    stored.write(output)
    return stored


def merge(
    files: Sequence[PathLike], output: Path, allow_missing: bool, force: bool
) -> HistogramFile:
    _check_output(output, force, files)
    merged = merge_files([source.path for source in expand(files)], allow_missing)
    _refuse_other_run(output, force, merged.record)
    merged.write(output, browsable_histograms(merged.tally()))
    return merged
