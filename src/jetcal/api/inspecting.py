"""What a file holds, as printouts to print."""

import json
from pathlib import Path
from typing import Any

from jetcal.base.display import Displayed, Printout, cutflow_printout
from jetcal.config.input_options import InputOptions
from jetcal.kernels import fill
from jetcal.ntuple.describe import describe
from jetcal.sources.histogram_files.histogram_file import HistogramFile, is_histogram_file


def _listing(
    title: str, heads: tuple[str, str], entries: dict[str, Any], notes: Any = ()
) -> Printout:
    rows = [
        (key, value if isinstance(value, str) else f"{json.dumps(value):.200}")
        for key, value in entries.items()
    ]
    return Printout(title, heads, rows, notes=notes, justify_left=True)


def _calibration(path: str) -> list[Printout | Displayed]:
    from jetcal.calibration.calibration import load  # SciPy is slow to import.

    calibration = load(path)
    return [
        calibration,
        _listing("Derived with", ("setting", "value"), calibration.provenance.get("config", {})),
    ]


def histogram_printout(title: str, stored: HistogramFile) -> Printout:
    record, binning = stored.record, stored.binning
    histograms = stored.packed.histograms.items()
    jets = {name: int(packed.tables["sums"][..., fill.JETS].sum()) for name, packed in histograms}
    low, high = binning.bounds((0, binning.cells))
    notes = [
        f"{binning.cells} truth cells from {low:g} to {high:g}, {binning.regions.count} region(s)",
        record.missing_shards or f"complete, from {len(record.shards)} shard(s)",
        *(f"Warning: {note}" for note in (*record.warnings, *stored.packed.skipped)),
    ]
    return _listing(title, ("histogram", "jets"), jets, notes)


def inspect_file(path: str, given: dict[str, Any]) -> tuple[list[Printout | Displayed], str | None]:
    """The printouts and, for an ntuple that can be calibrated, a command that does so."""
    if Path(path).suffix.lower() == ".json":
        return _calibration(path), None
    if is_histogram_file(path):
        stored = HistogramFile.read(path)
        settings = _listing("Filled with", ("setting", "value"), stored.record.settings.as_dict())
        return [
            histogram_printout(path, stored),
            cutflow_printout(stored.packed.cutflow),
            settings,
        ], None
    found = describe(path, InputOptions.parse(given))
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
