"""Picking the rows of one region or one estimator out of a table of results."""

import numpy as np

from jetcal.base.table import Table
from jetcal.response.regions import check_region
from jetcal.study.closure_table import regions_in
from jetcal.study.result import Study


def closure_of(result: Study | Table) -> Table:
    return result.closure if isinstance(result, Study) else result


def regions_by_size(table: Table) -> list[int]:
    """The regions that have jets, the fullest first."""
    jets = np.bincount(regions_in(table)[0], table["jets"])
    return [int(region) for region in np.argsort(-jets, kind="stable") if jets[region]] or [0]


def region_rows(table: Table, region: int | None) -> tuple[Table, str]:
    """The rows and the label of a region; by default of the one with the most jets."""
    numbers, regions = regions_in(table)
    region = regions_by_size(table)[0] if region is None else region
    check_region(region, len(regions))
    return table.where(numbers == region), regions[region].label


def by_estimator(table: Table) -> list[tuple[str, Table]]:
    names = dict.fromkeys(table["estimator"].tolist())
    return [(name, table.where(estimator=name)) for name in names]


def titled(title: str, *details: str) -> str:
    return ", ".join(filter(None, (title, *details)))
