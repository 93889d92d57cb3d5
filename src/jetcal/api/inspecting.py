"""What a file holds, as printouts to print."""

import json
import shlex
import warnings
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jetcal.base.display import Displayed, Printout, cutflow_printout
from jetcal.base.errors import JetcalError, JetcalWarning
from jetcal.base.files import exists
from jetcal.base.findings import skipped_inputs
from jetcal.base.urls import without_credentials
from jetcal.calibration.official.text import is_cms_text
from jetcal.config.input_options import InputOptions
from jetcal.histograms.histogram_file import HistogramFile
from jetcal.kernels import fill
from jetcal.ntuple.describe import describe, flags_for
from jetcal.ntuple.finding import find_files
from jetcal.ntuple.formats import open_tree_file
from jetcal.ntuple.formats.delimited_text import first_lines
from jetcal.response.pairs import Pairs
from jetcal.sources.files import content_of
from jetcal.sources.user_histograms import axes_of

if TYPE_CHECKING:
    from jetcal.calibration.official.files import OfficialFile

_ENOUGH_FOR_A_TRIAL = 1000


def _listing(
    title: str, heads: tuple[str, str], entries: dict[str, Any], notes: Any = ()
) -> Printout:
    rows = [
        (key, value if isinstance(value, str) else f"{json.dumps(value):.200}")
        for key, value in entries.items()
    ]
    return Printout(title, heads, rows, notes=notes, justify_left=True)


def _official(path: str, file: "OfficialFile") -> Printout:
    rows = [
        (entry.name, "compound" if entry.is_compound else entry.level, ", ".join(entry.inputs))
        for entry in file.entries
    ]
    try:
        note = f"--after and compare take {file.choose(None).name}, or another as FILE:NAME"
    except JetcalError as error:
        note = f"For --after and compare: {error}"
    return Printout(path, ("name", "level", "inputs"), rows, notes=[note], justify_left=True)


def _correction(path: str) -> list[Printout | Displayed]:
    from jetcal.calibration.calibration import Calibration  # SciPy is slow to import.
    from jetcal.calibration.existing_correction import open_correction
    from jetcal.calibration.official.files import OfficialFile

    opened = open_correction(path)
    if isinstance(opened, OfficialFile):
        return [_official(path, opened)]
    calibration = Calibration(opened)
    settings = calibration.provenance.get("config", {})
    return [calibration, _listing("Derived with", ("setting", "value"), settings)]


def histogram_summary(stored: HistogramFile) -> dict[str, Any]:
    record = stored.record
    histograms = stored.packed.histograms.items()
    findings = [*record.warnings, *skipped_inputs(stored.packed.skipped)]
    return {
        "jets": {
            name: int(packed.tables["sums"][..., fill.JETS].sum()) for name, packed in histograms
        },
        "shards": record.missing_shards or f"complete, from {len(record.shards)} shard(s)",
        "cutflow": stored.packed.cutflow,
        "warnings": [finding.line for finding in findings],
        "warning_codes": [finding.code for finding in findings],
    }


def histogram_printout(title: str, stored: HistogramFile) -> Printout:
    summary = histogram_summary(stored)
    binning = stored.binning
    low, high = binning.bounds((0, binning.cells))
    cells = (
        f"{binning.cells} truth cells from {low:g} to {high:g}, {binning.regions.count} region(s)"
    )
    return _listing(
        title,
        ("histogram", "jets"),
        summary["jets"],
        [cells, summary["shards"], *summary["warnings"]],
    )


def _holds_correction(path: str) -> bool:
    """As opposed to jets. JSON may also be a fileset, and text a list of files or a table."""
    if path.lower().endswith((".json.gz", ".config")):
        return True
    if path.lower().endswith((".txt", ".txt.gz")) and exists(path):
        with suppress(OSError, EOFError, zlib.error, UnicodeError):
            return is_cms_text(first_lines(Path(path)))
    with suppress(JetcalError):
        return not find_files(path).files
    is_folder_of_texts = exists(path) and any(Path(path).glob("*.txt*"))
    return path.lower().endswith(".json") or is_folder_of_texts


def _trial_failure(pairs: Pairs) -> str:
    """Why no calibration can be derived from these pairs; empty if one can."""
    from jetcal.api.arrays import derive  # SciPy is slow to import.

    try:
        with warnings.catch_warnings(action="ignore", category=JetcalWarning):
            derive(pairs.truth, pairs.reco, pairs.weight)
    except JetcalError as error:
        return str(error)
    return ""


def _user_histogram(
    path: str, given: dict[str, Any]
) -> tuple[list[Printout | Displayed], str | None]:
    from jetcal.api.studies import derive_files

    item = find_files(path).files[0]
    file = open_tree_file(item)
    names = file.histogram_names
    shapes = {
        name: " × ".join(str(len(axis)) for axis in axes_of(file.histogram(name)))
        for name in names[:50]
    }
    chosen = path if item.tree or "tree" in given or len(names) == 1 else f"{path}:{names[0]}"
    words = ["jetcal", "derive", without_credentials(chosen), *flags_for(given), "-o", "out"]
    try:
        notes: Sequence[str] = derive_files(chosen, **given).warnings[:1]
        command = shlex.join(words)
    except JetcalError as error:
        notes = [str(error)]
        command = None
    return [_listing(item.path, ("histogram", "bins"), shapes, notes)], command


def inspect_file(path: str, given: dict[str, Any]) -> tuple[list[Printout | Displayed], str | None]:
    """The printouts and, for input that can be calibrated, a command that does so."""
    if _holds_correction(path):
        return _correction(path), None
    item = find_files(path).files[0]
    content = content_of(item, given.get("tree"))
    if content == "user histogram":
        return _user_histogram(path, given)
    if content == "histogram file":
        stored = HistogramFile.read(item.address)
        settings = _listing("Filled with", ("setting", "value"), stored.record.settings.as_dict())
        cutflow = cutflow_printout(stored.packed.cutflow)
        return [histogram_printout(item.path, stored), cutflow, settings], None
    found = describe(path, InputOptions.parse(given))
    if found.pairs and (failure := _trial_failure(found.pairs)):
        if found.has_more and len(found.pairs.truth) < _ENOUGH_FOR_A_TRIAL:
            found = replace(
                found, notes=(*found.notes, "the first entries alone are too few to try a fit")
            )
        else:
            notes = (
                *found.notes,
                f"these options read the jets, but no calibration follows: {failure}",
            )
            found = replace(found, notes=notes, command=None)
    trees = {name or "(table)": "unreadable" if n is None else n for name, n in found.trees.items()}
    chosen = f"Tree {found.tree}, " if found.tree else ""
    printouts: list[Printout | Displayed] = [
        _listing(found.path, ("tree", "entries"), trees),
        _listing("Branches that look like jets", ("branch", "type"), found.branches),
        _listing(
            f"{chosen}preset {found.preset or 'none'}",
            ("option", "value"),
            found.quantities,
            found.notes,
        ),
    ]
    return printouts, found.command
