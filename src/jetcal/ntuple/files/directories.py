"""The input files below a directory."""

import os
import re
from pathlib import Path

from jetcal.base.errors import JetcalError
from jetcal.base.own_files import FRIEND, HISTOGRAMS, MANIFEST, SKIM, TABLE, own_kind
from jetcal.ntuple.formats import INPUT_FORMAT_NAMES, INPUT_FORMATS


def _files_below(directory: Path) -> list[Path]:
    """Without hidden ones, and without the results of a study in a directory below this one."""

    def refuse(error: OSError) -> None:
        raise JetcalError(f"cannot list {error.filename}: {error.strerror}")

    found: list[Path] = []
    for parent, subdirectories, names in os.walk(directory, onerror=refuse):
        subdirectories[:] = [name for name in subdirectories if not name.startswith(".")]
        is_result = MANIFEST in names and Path(parent) != directory
        files = (Path(parent, name) for name in names if not name.startswith("."))
        found += (path for path in files if not (is_result and own_kind(path) == HISTOGRAMS))
    return sorted(found)


def inputs_below(directory: Path) -> list[Path]:
    """The most original files that there are.

    Skims count only where there are no ntuples, and histogram files where there are neither. So
    what jetcal wrote beside its inputs never joins them in the next run. CSV and HDF5 come last.
    """
    ranks = {SKIM: 1, HISTOGRAMS: 2}
    by_rank: dict[int, list[Path]] = {}
    for path in _files_below(directory):
        # Grid tools number their files after the suffix: name.pool.root.1
        name = re.sub(r"\.\d+$", "", path.name.lower())
        known = next((known for known in INPUT_FORMATS if name.endswith(known.suffixes)), None)
        if known and (kind := own_kind(path)) not in (FRIEND, TABLE):
            by_rank.setdefault(ranks.get(kind or "", 3 * known.may_be_notes), []).append(path)
    if not by_rank:
        raise JetcalError(f"no {INPUT_FORMAT_NAMES} files in {directory}")
    return by_rank[min(by_rank)]
