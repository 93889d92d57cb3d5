"""Picking the rows of one region or one estimator out of a table of results."""

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.base.table import Table
from jetcal.calibration.calibration import Calibration, chain_of
from jetcal.calibration.chain import Chain
from jetcal.config.quantity import SYMBOLS
from jetcal.response.regions import check_region
from jetcal.study.closure_table import COLUMNS, regions_in
from jetcal.study.result import Study


def closure_of(result: Study | Table) -> Table:
    if isinstance(result, Study):
        return result.closure
    if not (isinstance(result, Table) and set(COLUMNS) <= set(result) and len(result)):
        raise JetcalError(f"expected a study or its closure table, got {type(result).__name__}")
    return result


def checked_study(study: Study) -> Study:
    if not isinstance(study, Study):
        raise JetcalError(f"expected a study, got {type(study).__name__}")
    return study


def estimator_of(study: Study, estimator: str | None) -> str:
    """By default the first."""
    names = list(checked_study(study).calibrations)
    if not (estimator is None or (isinstance(estimator, str) and estimator in names)):
        raise JetcalError(f"the study has no {estimator}, only {', '.join(names)}")
    return estimator or names[0]


def chain_in(result: Study | Calibration, estimator: str | None = None) -> Chain:
    if isinstance(result, Study):
        return chain_of(result.calibrations[estimator_of(result, estimator)])
    return chain_of(result)


def symbol_of(result: Study | Calibration | Table) -> str:
    """pT, E or mass. A table does not say, and is most likely of pT."""
    return "pT" if isinstance(result, Table) else SYMBOLS[chain_in(result).quantity]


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
