"""The closure table, and its overview in a few lines."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Bools, Ints
from jetcal.base.choices import FLAVOUR
from jetcal.base.display import MOST_ROWS, Printout, plain, with_error
from jetcal.base.table import Table
from jetcal.response import status
from jetcal.response.regions import Region

COLUMNS = (
    *("x", "x_low", "x_high", "jets", "status", "response", "response_error"),
    *("closure", "closure_error", "closure_exact", "closure_first_order"),
    *("resolution", "resolution_error", "resolution_exact", "resolution_first_order"),
    *("resolution_divide_by_r", "resolution_uncalibrated"),
    *("effective_jets", "efficiency", "efficiency_error", "distorted", "doubted"),
    *("closure_predicted", "closure_predicted_error"),
    *("resolution_predicted", "resolution_predicted_error"),
)

MARKS = {
    "doubted": "kept, though the jets cannot tell whether a reco threshold cuts into it",
    "distorted": "distorted by the frozen factor beyond the fitted range",
}
"""The columns that mark a measured bin, the gravest first, and what they mean."""

NARROW = 1.02
"""A bin whose edges differ by less than this factor stands for the one x at its middle."""


def status_with_marks(table: Table) -> NDArray[np.str_]:
    """Each bin's gravest mark, or else its status."""
    return np.select([table[mark] for mark in MARKS], list(MARKS), table["status"])


def variables_of(table: Table) -> list[str]:
    """The names of the variables that a table of results is binned in."""
    names = [name[:-4] for name in table if name.endswith("_low") and name != "x_low"]
    return [*names, FLAVOUR] if FLAVOUR in list(table) else names


def regions_in(table: Table) -> tuple[Ints, list[Region]]:
    """Each row's region as a number, and the regions in the order in which they first appear."""
    columns = [
        zip(itertools.repeat(name), table[f"{name}_low"].tolist(), table[f"{name}_high"].tolist())
        for name in variables_of(table)
        if f"{name}_low" in list(table)
    ]
    ranges = list(zip(*columns, strict=True)) or [()] * len(table)
    flavours = table[FLAVOUR].tolist() if FLAVOUR in list(table) else [""] * len(table)
    rows = list(map(Region, ranges, flavours))
    order = {region: number for number, region in enumerate(dict.fromkeys(rows))}
    return np.array([order[row] for row in rows], dtype=np.int64), list(order)


def region_labels(table: Table) -> list[str]:
    """Such as ``eta 0 to 1.3`` for each row; empty texts if there are no regions."""
    numbers, regions = regions_in(table)
    labels = [region.label for region in regions]
    return [labels[number] for number in numbers]


def bin_labels(table: Table) -> list[str]:
    """``30-50`` for a wide bin, and ``20`` for a narrow one."""
    bins = zip(table["x"], table["x_low"], table["x_high"], strict=True)
    return [f"{x:.5g}" if high < NARROW * low else f"{low:.5g}-{high:.5g}" for x, low, high in bins]


def usable_rows(table: Table) -> Bools:
    return np.isin(table["status"], status.USABLE)


def worst_row(table: Table) -> int:
    """The row whose closure is furthest from 1, after two errors are taken off the distance."""
    return int(np.argmax(np.abs(table["closure"] - 1) - 2 * table["closure_error"]))


class ClosureTable(Table):
    """The columns of closure.csv, with one row per estimator, region and truth bin."""

    mass_closure: Table | None = None
    """Set by `jetcal.closure`, which has no `Study` to hold it."""

    def _printout(self) -> Printout:
        return self._by_region() if len(self) > MOST_ROWS and variables_of(self) else self._by_bin()

    def _by_region(self) -> Printout:
        numbers, regions = regions_in(self)
        rows: list[list[str]] = []
        troubled = set()
        for name, number in dict.fromkeys(
            zip(self["estimator"].tolist(), numbers.tolist(), strict=True)
        ):
            bins = self.where(numbers == number, estimator=name)
            good = bins.where(usable_rows(bins))
            summary = ["", "", ""]
            if len(good):
                worst = worst_row(good)
                value = with_error(good["closure"][worst], good["closure_error"][worst])
                summary = [
                    f"{good['x_low'][0]:.4g}-{good['x_high'][-1]:.4g}",
                    value,
                    f"{good['x'][worst]:.4g}",
                ]
            if len(good) < len(bins):
                troubled.add(len(rows))
            rows.append(
                [
                    name,
                    regions[number].label,
                    str(bins["jets"].sum()),
                    f"{len(good)} of {len(bins)}",
                    *summary,
                ]
            )
        heads = ("estimator", "region", "jets", "bins measured", "x", "clearest miss", "at x")
        return Printout(
            "Closure by region", heads, rows, frozenset(troubled), optional=("jets", "x")
        )

    def _by_bin(self) -> Printout:
        def measured(name: str) -> list[str]:
            return list(map(with_error, self[name], self[f"{name}_error"]))

        remarks = status_with_marks(self)
        columns = {
            "estimator": self["estimator"].tolist(),
            "region": region_labels(self),
            "x": bin_labels(self),
            "jets": [plain(jets) for jets in self["jets"].tolist()],
            "response": measured("response"),
            "closure": measured("closure"),
            "predicted": [with_error(value, 0) for value in self["closure_predicted"]],
            "resolution": [with_error(value, 0) for value in self["resolution"]],
            "status": remarks.tolist(),
        }
        if not variables_of(self):
            del columns["region"]
        troubled = frozenset(
            np.flatnonzero(~usable_rows(self) | np.isin(remarks, list(MARKS))).tolist()
        )
        rows = list(zip(*columns.values(), strict=True))
        optional = ("predicted", "resolution", "jets", "response")
        return Printout("Closure", list(columns), rows, troubled, optional=optional)


def _pooled(rows: Table) -> dict[str, Any]:
    weights = 1 / np.maximum(rows["closure_error"], 1e-9) ** 2
    by_jets = {
        name: float(np.average(rows[name], weights=rows["jets"]))
        for name in ("x", "response", "resolution")
    }
    return {
        "x_low": float(rows["x_low"].min()),
        "x_high": float(rows["x_high"].max()),
        "bins": len(rows),
        "jets": int(rows["jets"].sum()),
        "closure": float(np.average(rows["closure"], weights=weights)),
        "closure_error": float(weights.sum() ** -0.5),
        **{name: value if np.isfinite(value) else None for name, value in by_jets.items()},
    }


def overview_rows(closure: Table, ranges: int = 4) -> list[dict[str, Any]]:
    """For each estimator, the measured bins of all regions pooled in a few ranges of truth."""
    pooled = []
    for name in dict.fromkeys(closure["estimator"].tolist()):
        if len(rows := closure.where(usable_rows(closure), estimator=name)):
            edges = np.geomspace(rows["x"].min(), rows["x"].max(), ranges + 1)[1:-1]
            number = np.searchsorted(edges, rows["x"])
            own = {k: _pooled(rows.where(number == k)) for k in np.unique(number).tolist()}
            for (k, lower), (_, upper) in itertools.pairwise(own.items()):
                # Regions have different bins, which then go by their mean.
                if lower["x_high"] > upper["x_low"]:
                    lower["x_high"] = upper["x_low"] = float(f"{edges[k]:.2g}")
            pooled += [{"estimator": name, **row} for row in own.values()]
    return pooled


def overview(closure: Table, quantity: str) -> Printout:
    rows = [
        (
            row["estimator"],
            "-".join(f"{float(f'{edge:.3g}'):g}" for edge in (row["x_low"], row["x_high"])),
            f"{row['jets']:,}",
            f"{row['response'] or np.nan:.3f}",
            with_error(row["closure"], row["closure_error"]),
            f"{row['resolution'] or np.nan:.3f}",
        )
        for row in overview_rows(closure)
    ]
    heads = ("estimator", f"truth {quantity}", "jets", "raw response", "closure", "resolution")
    title = f"Averages over the {usable_rows(closure).sum()} measured bins of {len(closure)}"
    return Printout(title, heads, rows)
