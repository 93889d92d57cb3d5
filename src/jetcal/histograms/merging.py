"""Adding histogram files, once it is certain that they belong together."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike
from jetcal.base.findings import Finding
from jetcal.config.input_files import InputFile
from jetcal.config.provenance import InputRecord, Provenance
from jetcal.config.settings import ANALYSIS_KEYS, FileSettings
from jetcal.histograms.histogram_file import HistogramFile
from jetcal.histograms.record import FillRecord, ShardRecord

_FREE_KEYS = ANALYSIS_KEYS | {"files", "skip_bad_files"}
_KNOWN_WITHOUT_JETS = ("bins", "by", "holdout", "seed")


def _has_jets(record: FillRecord) -> bool:
    """A shard with no entries could detect no preset, so its input options mean nothing."""
    from_files = isinstance(record.settings, FileSettings)
    return not from_files or any(item.entries for item in record.provenance.inputs)


def _check_alike(first: HistogramFile, other: HistogramFile, names: str) -> None:
    ours = first.record.settings.as_dict()
    theirs = other.record.settings.as_dict()
    keys = sorted((set(ours) | set(theirs)) - _FREE_KEYS)
    if not (_has_jets(first.record) and _has_jets(other.record)):
        keys = [key for key in keys if key in _KNOWN_WITHOUT_JETS]
    advice = "fill all shards with the same options"
    for key in keys:
        if ours.get(key) != theirs.get(key):
            kind = "binnings" if key in ("bins", "by", "points") else "settings"
            values = f"{ours.get(key)!s:.80} and {theirs.get(key)!s:.80}"
            raise JetcalError(f"{names} have different {kind}: {key} is {values}; {advice}")
    if first.binning != other.binning:
        raise JetcalError(f"{names} have different binnings; {advice}")
    if first.record.calibrations != other.record.calibrations:
        raise JetcalError(f"{names} were filled with different calibrations; {advice}")
    if set(first.packed.histograms) != set(other.packed.histograms):
        raise JetcalError(f"{names} hold different histograms; {advice}")


def _check_shards(shards: Sequence[tuple[PathLike, ShardRecord]]) -> None:
    """Each shard comes with the file that holds it."""
    holders: dict[ShardRecord, PathLike] = {}
    splits: dict[str, tuple[int, PathLike]] = {}
    for path, part in shards:
        count, owner = splits.setdefault(part.sample, (part.of, path))
        if count != part.of:
            raise JetcalError(f"{owner} is one of {count} shards, but {path} of {part.of}")
        if part in holders:
            raise JetcalError(
                f"shard {part.shard}/{count} is given twice: in {holders[part]} and {path}"
            )
        holders[part] = path


def _check_entries(inputs: Sequence[tuple[PathLike, InputRecord]]) -> None:
    """Refuse entries that are in two files, as when two lists of ntuples overlap."""
    read = [(path, item) for path, item in inputs if item.stop > item.start]
    read.sort(key=lambda pair: (pair[1].identity, pair[1].tree or "", pair[1].start))
    for (path, one), (next_path, after) in itertools.pairwise(read):
        if (one.identity, one.tree) == (after.identity, after.tree) and after.start < one.stop:
            raise JetcalError(
                f"entries of {after.path} are counted twice: in {path} and {next_path}"
            )


def _check_normalisation(inputs: Sequence[tuple[PathLike, InputRecord]]) -> None:
    """Each shard sums a whole sample's weights, and the sums differ if one skipped a file."""
    first: dict[str, tuple[PathLike, float]] = {}
    for path, item in inputs:
        other, factor = first.setdefault(item.sample, (path, item.sample_factor))
        if not math.isclose(factor, item.sample_factor, rel_tol=1e-9):
            raise JetcalError(
                f"{other} and {path} normalise the sample {item.sample} to different sums of "
                "weights, so they did not find the same files; fill them from one list"
            )


def merge_files(paths: Sequence[PathLike], allow_missing: bool = False) -> HistogramFile:
    """The sum of the files, read one at a time."""
    reference_path = paths[0]
    reference = HistogramFile.read(paths[0])
    total = reference.unpack()
    shards: list[tuple[PathLike, ShardRecord]] = []
    inputs: list[tuple[PathLike, InputRecord]] = []
    ntuples: dict[InputFile, None] = {}
    notes: dict[Finding, None] = {}
    for number, path in enumerate(paths):
        file = HistogramFile.read(path) if number else reference
        if number:
            _check_alike(reference, file, f"{reference_path} and {path}")
            # A variable that one file lacks has no complete profile. An empty shard has none.
            common = set(total.profiles) & set(file.packed.profiles)
            both_have_some = total.profiles and file.packed.profiles
            total.add(file.packed)
            if both_have_some:
                total.profiles = {key: t for key, t in total.profiles.items() if key in common}
        shards += [(path, part) for part in file.record.shards]
        inputs += [(path, item) for item in file.record.provenance.inputs]
        notes |= dict.fromkeys(file.record.warnings)
        if isinstance(file.record.settings, FileSettings):
            ntuples |= dict.fromkeys(file.record.settings.files)
        if not _has_jets(reference.record):
            reference_path = path
            reference = file
    _check_shards(shards)
    _check_entries(inputs)
    _check_normalisation(inputs)

    settings = reference.record.settings
    if ntuples:
        settings = settings.model_copy(update={"files": list(ntuples)})
    record = replace(
        reference.record,
        provenance=Provenance(
            settings, tuple(item for _, item in inputs), reference.record.provenance.given
        ),
        shards=tuple(part for _, part in shards),
        warnings=tuple(notes),
        allow_missing=allow_missing or (len(paths) == 1 and reference.record.allow_missing),
    )
    if record.missing_shards and not record.allow_missing:
        raise JetcalError(
            f"{record.missing_shards}; fill them, or go on without by "
            "`jetcal merge --allow-missing`"
        )
    total.skipped[:] = dict.fromkeys(total.skipped)
    return HistogramFile(total.binning, total.pack(), record)
