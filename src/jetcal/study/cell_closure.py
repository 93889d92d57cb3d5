"""The tables of the closure of the mass and of eta, cell by cell."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.display import Printout, with_error
from jetcal.base.findings import Finding
from jetcal.base.table import Table, stack
from jetcal.calibration.chain import Chain
from jetcal.calibration.eta_correction import GAIN
from jetcal.config.quantity import SYMBOLS
from jetcal.histograms.cells import CALIBRATED_STAGE, RAW_STAGE, CellLayout, Panel
from jetcal.histograms.profiles import profile_distributions
from jetcal.response import status
from jetcal.response.histogram_set import RAW, HistogramSet
from jetcal.response.pairs import TRUTH_MASS, TRUTH_PT
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.study.closure_table import usable_rows, worst_row
from jetcal.study.feature_closure import statuses_by_threshold, statuses_of_cells

_COLUMNS = (
    *("estimator", "quantity", "x", "x_low", "x_high", "variable", "low", "high", "jets"),
    *("effective_jets", "status", "raw", "closure", "closure_error", "resolution"),
)
NO_CELLS = Table({name: [] for name in _COLUMNS})

# With a width above this share of its centre, a mass says little about the true one.
_MOSTLY_NOISE = 0.5
_SHOWN_CELLS = 7
# There is a warning if a cell is off by this much in the mass or in eta, and by this many errors.
_NOTABLE_MISS = 0.02
_NOTABLE_SHIFT = 0.003
_ERRORS = 4


def describe_cell(rows: Table, row: int) -> str:
    """Such as ``1.05 ± 0.01 for the median of the mass at truth 200 to 300 GeV, eta 0 to 1``."""
    cell = {name: rows[name][row] for name in rows}
    unit = " GeV" if cell["variable"] in (TRUTH_MASS, TRUTH_PT) else ""
    return (
        f"{with_error(cell['closure'], cell['closure_error'])} for the {cell['estimator']} of the "
        f"{SYMBOLS.get(cell['quantity'], 'eta')} at truth {cell['x_low']:.4g} to "
        f"{cell['x_high']:.4g} GeV, {cell['variable']} {cell['low']:.4g} to "
        f"{cell['high']:.4g}{unit}"
    )


class MassClosureTable(Table):
    """The columns of mass_closure.csv, with one row for each estimator, quantity and cell."""

    def _printout(self) -> Printout:
        """The highest cells of the mass, for the first estimator."""
        if not len(self):
            return super()._printout()
        is_true = np.isin(self["variable"], [TRUTH_MASS, TRUTH_PT])
        estimator = self["estimator"][0]
        cells = self.where(usable_rows(self) & is_true, quantity="mass", estimator=estimator)
        columns = sorted(set(zip(cells["low"].tolist(), cells["high"].tolist(), strict=True)))
        columns = columns[-_SHOWN_CELLS:]
        rows = []
        for x_low in np.unique(cells["x_low"]):
            own = cells.where(x_low=x_low)
            texts = map(with_error, own["closure"], own["closure_error"])
            by_low = dict(zip(own["low"].tolist(), texts, strict=True))
            rows.append(
                [f"{x_low:g}-{own['x_high'][0]:g}", *(by_low.get(c[0], "") for c in columns)]
            )
        heads = ["truth", *(f"{low:g}-{high:g}" for low, high in columns)]
        across = self["variable"][is_true][0]
        return Printout(f"Closure of the {estimator} of the mass, by {across}", heads, rows)


def _rows(layout: CellLayout, panel: Panel, table: Floats, biased: Sequence[str]) -> Table:
    estimator = layout.chain.estimator
    is_eta = panel.quantity == "eta"
    raw = estimator(profile_distributions(table[RAW_STAGE], 1 if is_eta else layout.binning.scale))
    rows = profile_distributions(table[CALIBRATED_STAGE])
    found = estimator(rows)
    words = statuses_of_cells(found, rows, estimator, biased)
    if panel.quantity == "mass":
        is_noise = (words == status.OK) & (found.width > _MOSTLY_NOISE * found.centre)
        words = np.where(is_noise, status.NOISE, words)
    bounds = np.array([layout.binning.bounds(span) for span in layout.truth_bins])
    ideal, gain = (1, GAIN) if is_eta else (0, 1)
    columns: dict[str, Any] = {
        "estimator": estimator.name,
        "quantity": panel.quantity,
        "x": rows.mean_truth,
        "x_low": np.resize(bounds[:, 0], len(rows)),
        "x_high": np.resize(bounds[:, 1], len(rows)),
        "variable": panel.variable,
        "low": np.repeat(panel.edges[:-1], len(bounds)),
        "high": np.repeat(panel.edges[1:], len(bounds)),
        "jets": rows.jets.astype(np.int64),
        "effective_jets": rows.effective_jets,
        "status": words,
        "raw": (raw.centre - ideal) / gain,
        "closure": (found.centre - ideal) / gain,
        "closure_error": found.centre_error / gain,
        "resolution": found.width / gain,
    }
    return Table(columns).where(rows.jets > 0)


def measure_cell_closure(
    filled: HistogramSet, chains: Sequence[Chain], thresholds: Sequence[RegionThresholds]
) -> tuple[MassClosureTable, Table]:
    """The table for the mass, and that for eta, whose closure is a difference and should be 0."""
    tables = []
    for chain in chains:
        layout = CellLayout(chain, filled.binning)
        for panel in layout.panels:
            if (table := filled.profiles.get(layout.key(panel))) is not None:
                spans = layout.truth_bins
                biased = statuses_by_threshold(spans, chain.estimator, filled[RAW], thresholds)
                tables.append(_rows(layout, panel, table, biased))
    cells = Table(stack(tables)) if tables else NO_CELLS
    is_eta = np.isin(cells["quantity"], ["eta"])
    return MassClosureTable(dict(cells.where(~is_eta))), cells.where(is_eta)


def cell_warnings(
    chains: Sequence[Chain], mass_closure: Table, eta_closure: Table
) -> list[Finding]:
    """The verdict judges the mass if there is a tolerance. These hold without one."""
    found = []
    if chains[0].quantity == "mass" and not len(mass_closure):
        found.append(
            Finding(
                "mass_depends_on_pt",
                "the closure of a mass depends on pT, and was not checked against it; that "
                "takes single jets, and their pT as the variables truth_pt and reco_pt",
            )
        )
    elif chains[0].quantity == "mass":
        rows = mass_closure.where(usable_rows(mass_closure))
        if (np.abs(rows["closure"] - 1) > _NOTABLE_MISS + _ERRORS * rows["closure_error"]).any():
            found.append(
                Finding(
                    "mass_depends_on_pt",
                    f"closure depends on pT, and is {describe_cell(rows, worst_row(rows))}; "
                    "calibrate the pT with --mass, which does both",
                )
            )
    rows = eta_closure.where(usable_rows(eta_closure))
    excess = np.abs(rows["closure"]) - _ERRORS * rows["closure_error"]
    if (excess > _NOTABLE_SHIFT).any():
        worst = describe_cell(rows, int(np.argmax(excess)))
        found.append(Finding("eta_non_closure", f"the corrected eta is still off by {worst}"))
    return found
