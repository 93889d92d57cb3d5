"""Adding histogram files, once it is certain that they belong together.

A file's record holds the `config` it was filled with, its `inputs`, the `calibrations` that were
applied, and its `parts`: for each, a fingerprint of the list of files, a shard and their number.
"""

import itertools
from collections.abc import Sequence
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike
from jetcal.study.histogram_file import HistogramFile
from jetcal.study.settings import ANALYSIS_KEYS

_FREE_KEYS = ANALYSIS_KEYS | {"files", "skip_bad_files"}


def _has_jets(file: HistogramFile) -> bool:
    """A shard with no entries could detect no preset, so its input settings say nothing."""
    inputs = file.record["inputs"]
    return "files" not in file.record["config"] or any(item["entries"] for item in inputs)


def _check_alike(first: HistogramFile, other: HistogramFile, names: str) -> None:
    ours, theirs = first.record["config"], other.record["config"]
    keys = sorted((set(ours) | set(theirs)) - _FREE_KEYS)
    if not (_has_jets(first) and _has_jets(other)):
        keys = [key for key in keys if key in ("bins", "by", "holdout", "seed")]
    for key in keys:
        if ours.get(key) != theirs.get(key):
            kind = "binnings" if key in ("bins", "by", "points") else "settings"
            values = f"{ours.get(key)!s:.80} and {theirs.get(key)!s:.80}"
            raise JetcalError(f"{names} have different {kind}: {key} is {values}")
    if first.binning != other.binning:
        raise JetcalError(f"{names} have different binnings")
    if first.record["calibrations"] != other.record["calibrations"]:
        raise JetcalError(f"{names} were filled with different calibrations")


def _check_no_overlap(records: Sequence[tuple[PathLike, dict[str, Any]]]) -> None:
    shards: dict[tuple[str, int], PathLike] = {}
    splits: dict[str, tuple[int, PathLike]] = {}
    for path, record in records:
        for part in record["parts"]:
            count, owner = splits.setdefault(part["sample"], (part["of"], path))
            if count != part["of"]:
                raise JetcalError(f"{owner} is one of {count} shards, but {path} of {part['of']}")
            key = (part["sample"], part["shard"])
            if key in shards:
                raise JetcalError(
                    f"shard {key[1]}/{count} is given twice: in {shards[key]} and {path}"
                )
            shards[key] = path
    ranges = sorted(
        (item["identity"], item["tree"] or "", item["start"], item["stop"], item["path"], str(path))
        for path, record in records
        for item in record["inputs"]
        if item["stop"] > item["start"]
    )
    for one, after in itertools.pairwise(ranges):
        if one[:2] == after[:2] and after[2] < one[3]:
            raise JetcalError(
                f"entries of {after[4]} are counted twice: in {one[5]} and {after[5]}"
            )


def missing_shards(record: dict[str, Any]) -> str:
    """Names the shards that a record lacks; empty if it is complete."""
    present = {(part["sample"], part["shard"]) for part in record["parts"]}
    splits = {part["sample"]: part["of"] for part in record["parts"]}
    missing = [
        f"{shard}/{count}" + (f" (or {count}/{count})" if shard == 0 else "")
        for sample, count in splits.items()
        for shard in range(count)
        if (sample, shard) not in present
    ]
    more = f" and {len(missing) - 50} more" if len(missing) > 50 else ""
    return f"missing shards: {', '.join(missing[:50])}{more}" if missing else ""


def merge_files(paths: Sequence[PathLike], allow_missing: bool = False) -> HistogramFile:
    """The sum of the files, read one at a time."""
    model_path, model = paths[0], HistogramFile.read(paths[0])
    tally, records = model.tally(), [(paths[0], model.record)]
    for path in paths[1:]:
        other = HistogramFile.read(path)
        _check_alike(model, other, f"{model_path} and {path}")
        if set(other.packed.histograms) != set(tally.histograms):
            raise JetcalError(f"{model_path} and {path} hold different histograms")
        tally.add(other.packed)
        # Only the first mention of a long list of files is kept.
        known = any(other.record["config"] == record["config"] for _, record in records[:1])
        records.append(
            (path, {**other.record, "config": model.record["config"]} if known else other.record)
        )
        if not _has_jets(model):
            model_path, model = path, other
    _check_no_overlap(records)

    def gathered(key: str) -> list[Any]:
        return [item for _, record in records for item in record[key]]

    config = dict(model.record["config"])
    if "files" in config:
        config["files"] = list({name: 0 for _, r in records for name in r["config"]["files"]})
    record = {
        **model.record,
        "config": config,
        "parts": gathered("parts"),
        "inputs": gathered("inputs"),
        "warnings": list(dict.fromkeys(gathered("warnings"))),
        "allow_missing": allow_missing or (len(paths) == 1 and model.record["allow_missing"]),
    }
    if (missing := missing_shards(record)) and not record["allow_missing"]:
        raise JetcalError(
            f"{missing}; fill them, or go on without by `jetcal merge --allow-missing`"
        )
    tally.skipped[:] = dict.fromkeys(tally.skipped)
    return HistogramFile(tally.binning, tally.pack(), record)
