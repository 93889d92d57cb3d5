"""A closure table in a few lines: what a reviewer asks first."""

import itertools
from typing import Any

import numpy as np

from jetcal.base.display import Printout, with_error
from jetcal.base.table import Table
from jetcal.study.closure_table import usable_rows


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
