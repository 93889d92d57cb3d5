"""The table of all points of a scan, and the bias and coverage over its seeds."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats, Ints
from jetcal.base.table import Table, stack
from jetcal.scans.points import PointResult
from jetcal.study.closure_table import regions_in, usable_rows


def combine(points: Sequence[dict[str, Any]], results: Sequence[PointResult]) -> Table:
    """One row for each row of each point, after a column for each key of the grid."""
    numeric = {key: all(type(point[key]) in (int, float) for point in points) for key in points[0]}
    names = {name: np.nan for result in results for name in result.columns}

    def cell(key: str, value: Any) -> Any:
        return value if numeric[key] or isinstance(value, str) else json.dumps(value)

    tables = []
    for point, result in zip(points, results, strict=True):
        if not result.failure:
            given = {key: cell(key, value) for key, value in point.items()}
            # `jets` is both a setting and a count of the jets that were found.
            columns = {
                "jets_found" if k == "jets" and k in given else k: v
                for k, v in (names | result.columns).items()
            }
            tables.append(Table(given | columns))
    return Table(stack(tables))


def groups(table: Table, keys: Sequence[str]) -> dict[tuple[Any, ...], Ints]:
    """The rows that share each combination of values."""
    rows: dict[tuple[Any, ...], list[int]] = {}
    columns = [[None if v != v else v for v in table[key].tolist()] for key in keys]
    for row in range(len(table)):
        rows.setdefault(tuple(column[row] for column in columns), []).append(row)
    return {values: np.array(members) for values, members in rows.items()}


def _pull_summary(prefix: str, difference: Floats, error: Floats) -> dict[str, float]:
    pulls = difference / error
    width = pulls.std(ddof=1) if len(pulls) > 1 else np.nan
    coverage = np.where(np.isnan(pulls), np.nan, np.abs(pulls) < 1).mean()
    return {f"{prefix}_pull_width": width, f"{prefix}_coverage": coverage}


def _bias(prefix: str, difference: Floats) -> dict[str, float]:
    error = difference.std(ddof=1) / np.sqrt(len(difference)) if len(difference) > 1 else np.nan
    return {f"{prefix}_bias": difference.mean(), f"{prefix}_bias_error": error}


def over_seeds(table: Table, grid_keys: Sequence[str]) -> Table | None:
    """Bias and coverage in each bin, or None if no bin was measured with several seeds."""
    if "seed" not in grid_keys or "closure" not in table.keys():  # noqa: SIM118
        return None
    table = table.where(usable_rows(table))
    regions = list(regions_in(table)[1][0].columns) if len(table) else []
    keys = list(dict.fromkeys([*grid_keys, "estimator", "method", *regions, "x_low", "x_high"]))
    keys.remove("seed")
    is_toy = "response_true" in table.keys()  # noqa: SIM118
    rows = []
    for members in groups(table, keys).values():
        column = {name: table[name][members] for name in table}
        row = {key: column[key][0] for key in keys} | {
            "x": column["x"].mean(),
            "seeds": len(members),
        }
        row |= _bias("closure", column["closure"] - 1)
        if is_toy:
            surprise = column["closure"] - column["closure_exact"]
            row |= _pull_summary("closure", surprise, column["closure_error"])
            miss = column["response_fitted"] - column["response_true"]
            row |= _bias("response", miss)
            row |= _pull_summary("response", miss, column["response_fitted_error"])
        rows.append(Table(row))
    return Table(stack(rows)) if rows else None
