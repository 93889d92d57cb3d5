"""Calibrations, studies and official corrections side by side."""

import csv
import io
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.base.file_header import digest
from jetcal.base.files import PathLike, as_path, joined_paths, read_text, write_text
from jetcal.base.findings import Finding
from jetcal.base.table import Table
from jetcal.calibration.calibration import Calibration, calibrations_in, chain_of, load
from jetcal.calibration.existing_correction import ExistingCorrection
from jetcal.config.quantity import SYMBOLS
from jetcal.config.run_options import CompareOptions
from jetcal.report.directory import OutputDirectory, locked_directory
from jetcal.report.typical_curves import eta_points, fitted_range
from jetcal.study.comparison import Compared, ComparisonTable, compare_on_grid
from jetcal.study.result import Study

MAX_ITEMS = 12

_USUAL_RANGE = (15.0, 3000.0)
_USUAL_ETA = 4.7
_RAW_VALUES = 40
_ETA_STEP = 0.05


def _read_closure(path: Path) -> Table:
    rows = list(csv.DictReader(io.StringIO(read_text(path, "a closure table"))))
    numbers = ("x", "x_low", "x_high", "jets", "response", "closure", "closure_error", "resolution")
    try:
        columns = {name: [float(row[name] or "nan") for row in rows] for name in numbers}
        return Table(
            columns | {name: [row[name] for row in rows] for name in ("estimator", "status")}
        )
    except (KeyError, ValueError, TypeError):
        raise JetcalError(f"{path} is damaged, or is not jetcal's closure table") from None


def _of_study(
    name: str, calibrations: Sequence[Calibration], closure: Table | None
) -> Iterator[Compared]:
    for calibration in calibrations:
        chain = chain_of(calibration)
        estimator = calibration.estimator
        own = None if closure is None else closure.where(estimator=estimator)
        yield Compared(
            f"{name} {estimator}" if len(calibrations) > 1 else name, chain.steps, chain, own
        )


def _opened(name: str | None, item: Any) -> Iterator[Compared]:
    if isinstance(item, Study):
        yield from _of_study(name or "study", list(item.calibrations.values()), item.closure)
    elif isinstance(item, Calibration):
        yield from _of_study(name or "calibration", [item], None)
    elif files := calibrations_in(path := as_path(joined_paths(item), "what is compared")):
        closure = _read_closure(path / "closure.csv") if (path / "closure.csv").exists() else None
        yield from _of_study(name or path.absolute().name, list(map(load, files)), closure)
    elif (existing := ExistingCorrection.named(path, "compare")).chain:
        name = name or "/".join(path.with_suffix("").parts[-2:])
        yield Compared(name, existing.steps, existing.chain)
    else:
        resolution = existing.resolution.as_step() if existing.resolution else None
        yield Compared(
            name or existing.steps[0].label,
            existing.steps,
            resolution=resolution,
            official=existing,
        )


def _all_opened(items: Any) -> list[Compared]:
    if not isinstance(items, Mapping | list | tuple):
        raise JetcalError(f"items must be a list, or a dict by name, got {type(items).__name__}")
    named = (
        [(str(k), v) for k, v in items.items()]
        if isinstance(items, Mapping)
        else [(None, v) for v in items]
    )
    found = [each for name, item in named for each in _opened(name, item)]
    if not 2 <= len(found) <= MAX_ITEMS:
        raise JetcalError(f"a comparison takes 2 to {MAX_ITEMS} corrections, not {len(found)}")
    uses = Counter(each.name for each in found)
    return [
        replace(e, name=f"{e.name} {k}") if uses[e.name] > 1 else e for k, e in enumerate(found, 1)
    ]


def _of_one_quantity(items: Sequence[Compared]) -> tuple[list[Compared], str]:
    """ATLAS's correction of the energy is turned into one of the pT, if the others are that."""
    stated = {item.chain.provenance.quantity for item in items if item.chain}
    officials = [item.official for item in items if item.official]
    known = {name for name in (*stated, *(o.quantity for o in officials if not o.on_pt)) if name}
    if len(known) > 1:
        raise JetcalError(f"these calibrate different quantities: {' and '.join(sorted(known))}")
    quantity = known.pop() if known else "energy" if officials else "pt"
    notes = []
    if None in stated and quantity != "pt":
        notes.append(
            Finding(
                "assumed_quantity",
                f"a calibration does not say what it is of, so that is taken as the {quantity}",
            )
        )
    same = []
    for item in items:
        official, own_notes = item.official.for_quantity(quantity) if item.official else (None, [])
        same.append(replace(item, steps=official.steps) if official else item)
        notes += own_notes
    for note in notes:
        note.warn(stacklevel=3)
    return same, quantity


def _grid(items: Sequence[Compared]) -> tuple[Floats, Floats]:
    """The raw values and the values of eta that the first of jetcal's calibrations covers."""
    chains = [item.chain for item in items if item.chain]
    low, high = _USUAL_RANGE
    if chains:
        ends = np.array(fitted_range(chains[0]))
        low, high = ends * chains[0].response(ends, chains[0].average_variables(ends, None))
    reco = [
        float(f"{value:.3g}") for value in np.geomspace(max(low, high / 1e4), high, _RAW_VALUES)
    ]
    covered = next((points for chain in chains if len(points := eta_points(chain))), None)
    if covered is None and len(chains) == len(items):
        return np.unique(reco), np.zeros(1)
    first, last = (-_USUAL_ETA, _USUAL_ETA) if covered is None else covered[[0, -1]]
    steps = np.arange(np.ceil(first / _ETA_STEP), np.floor(last / _ETA_STEP) + 1)
    return np.unique(reco), (steps * _ETA_STEP).round(2) + 0.0 if len(steps) else np.array([first])


def _write(
    scratch: Path,
    table: ComparisonTable,
    items: Sequence[Compared],
    symbol: str,
    options: CompareOptions,
) -> None:
    table.save(scratch / "comparison.csv")
    if options.report:
        from jetcal.report.page import embedded, page_template  # matplotlib is slow to import.
        from jetcal.report.plots.comparison import comparison_figures
        from jetcal.report.plots.saving import save_figure

        figures = comparison_figures(table, items, symbol, options.label)
        saved = [save_figure(figure, scratch / "plots", name).stem for name, figure in figures]
        images = embedded(scratch, saved)
        names = [item.name for item in items]
        page = page_template("comparison.html").render(
            names=names, summary=table._printout(), images=images
        )
        write_text(scratch / "report.html", page)


def compare(
    items: Sequence[Calibration | Study | PathLike] | Mapping[str, Calibration | Study | PathLike],
    output: PathLike | None = None,
    *,
    at: Mapping[str, float] | None = None,
    label: str | None = None,
    report: bool = True,
    force: bool = False,
) -> Table:
    """Evaluate corrections on the same jets, as ``jetcal compare`` does.

    Parameters
    ----------
    items
        Calibrations, studies, their files or directories, or official files as `after` takes them.
        A dictionary names them. Ratios are to the first.
    output
        The directory for the table, the plots and a page. Without it, nothing is written.
    at
        The values of variables besides eta, such as ``{"rho": 20}``. By default those of an average
        jet of the first calibration that has the variable.
    label, report, force
        As for `derive_files`.

    Returns
    -------
    Table
        For each item, eta and raw value: the factor, its ratio to the first, their errors, the
        resolution, and whether the point lies in the fitted range.

    Examples
    --------
    >>> import jetcal
    >>> models = {name: jetcal.derive_model(name) for name in ("median", "peak")}
    >>> round(float(compare(models).where(name="peak")["ratio"].max()), 3)
    1.0
    """
    options = CompareOptions.parse({"at": at, "label": label, "report": report, "force": force})
    opened, quantity = _of_one_quantity(_all_opened(items))
    table = compare_on_grid(opened, *_grid(opened), options.at)
    if output is not None:
        run = digest(
            ["compare", [[s.fingerprint() for s in item.steps] for item in opened], options.at]
        )
        given = items.values() if isinstance(items, Mapping) else items
        inputs = [as_path(item) for item in given if isinstance(item, str | os.PathLike)]
        inputs += [file for path in inputs for file in calibrations_in(path)]
        with (
            locked_directory(output) as path,
            OutputDirectory(path, run, options.force, inputs).publishing() as scratch,
        ):
            _write(scratch, table, opened, SYMBOLS[quantity], options)
    return table
