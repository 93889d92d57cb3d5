"""Closure against each variable and after each step, from the profiles."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Floats
from jetcal.base.choices import FLAVOUR
from jetcal.base.table import Table, stack
from jetcal.calibration.chain import Chain
from jetcal.histograms.profiles import FLAVOUR_NAMES, ProfileLayout
from jetcal.kernels import fill
from jetcal.response import status
from jetcal.response.binning import Span
from jetcal.response.distributions import Distributions
from jetcal.response.estimators.estimator import Estimates, Estimator
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.histogram_set import RAW, HistogramSet
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.study.closure_table import usable_rows

# A wide truth bin counts as biased if this share of its jets lies in cells that are.
_BIASED_SHARE = 0.02
# Pulls of small samples have tails, and there are thousands of rows.
_FEWEST_JETS_FACTOR = 3

FEATURE_COLUMNS = (
    *("estimator", "stage", "step", "variable", "category", "low", "high", "x", "x_low", "x_high"),
    *(
        "jets",
        "effective_jets",
        "status",
        "closure",
        "closure_error",
        "resolution",
        "resolution_error",
    ),
)


def statuses_by_threshold(
    spans: Sequence[Span],
    estimator: Estimator,
    raw: ResponseHistogram,
    thresholds: Sequence[RegionThresholds],
) -> list[str]:
    """For each wide truth bin `threshold`, `saturated` or an empty text."""
    jets = raw.sums[..., fill.JETS]
    cells = np.arange(raw.binning.cells)
    first, stop = np.array([each.sound_cells(estimator, len(cells)) for each in thresholds]).T
    biased = {
        status.THRESHOLD: jets * (cells < first[:, None]),
        status.SATURATED: jets * (cells >= stop[:, None]),
    }
    words = []
    for start, end in spans:
        most = _BIASED_SHARE * jets[:, start:end].sum()
        words.append(
            next((word for word, own in biased.items() if own[:, start:end].sum() > most), "")
        )
    return words


def statuses_of_cells(
    found: Estimates, rows: Distributions, estimator: Estimator, biased: Sequence[str]
) -> NDArray[np.str_]:
    """`biased` is from `statuses_by_threshold`, and `rows` run over its truth bins fastest."""
    bias = np.resize(biased, len(rows))
    too_few = rows.effective_jets < _FEWEST_JETS_FACTOR * estimator.fewest_jets
    cases = [~found.usable, bias != "", too_few]
    return np.select(cases, [found.status.astype(str), bias, status.TOO_FEW_JETS], status.OK)


def _bin_columns(layout: ProfileLayout, variable: str) -> dict[str, list[Any]]:
    if variable in layout.edges:
        edges = layout.edges[variable]
        category = [""] * (len(edges) - 1) + ["missing"]
        return {"category": category, "low": [*edges[:-1], np.nan], "high": [*edges[1:], np.nan]}
    category = list(FLAVOUR_NAMES) if variable == FLAVOUR else [""]
    return {"category": category, "low": [np.nan] * len(category), "high": [np.nan] * len(category)}


def _rows(
    layout: ProfileLayout, variable: str, table: Floats, stage: int, biased: list[str]
) -> Table:
    estimator = layout.chain.estimator
    rows = layout.distributions(table, stage)
    found = estimator(rows)
    truth_bins = len(layout.truth_bins)
    own_bins = table.shape[1]
    low, high = np.tile(np.array([layout.binning.bounds(s) for s in layout.truth_bins]).T, own_bins)
    words = statuses_of_cells(found, rows, estimator, biased)
    columns = {
        "estimator": estimator.name,
        "stage": stage,
        "step": layout.stage_names[stage],
        "variable": variable,
        **{
            key: np.repeat(values, truth_bins)
            for key, values in _bin_columns(layout, variable).items()
        },
        "x": rows.mean_truth,
        "x_low": low,
        "x_high": high,
        "jets": rows.jets.astype(np.int64),
        "effective_jets": rows.effective_jets,
        "status": words,
        "closure": found.centre,
        "closure_error": found.centre_error,
        "resolution": found.width,
        "resolution_error": found.width_error,
    }
    return Table(columns).where(rows.jets > 0)


def measure_feature_closure(
    filled: HistogramSet, chains: Sequence[Chain], thresholds: Sequence[RegionThresholds]
) -> Table:
    """One row for each stage, bin of a variable and wide truth bin that has jets."""
    tables = []
    for chain in chains:
        layout = ProfileLayout(chain, filled.binning)
        prefix = layout.key("")
        own = {
            key.removeprefix(prefix): t
            for key, t in filled.profiles.items()
            if key.startswith(prefix) and key.removeprefix(prefix) not in layout.maps.axes
        }
        if not own:
            continue
        biased = statuses_by_threshold(layout.truth_bins, chain.estimator, filled[RAW], thresholds)
        for stage, (variable, table) in itertools.product(
            range(len(layout.stage_names)), own.items()
        ):
            tables.append(_rows(layout, variable, table, stage, biased))
    return Table(stack(tables) if tables else {name: [] for name in FEATURE_COLUMNS})


def final_stage(table: Table, estimator: str) -> Table:
    """The measured rows of the finished calibration."""
    if not len(table) or not len(rows := table.where(estimator=estimator)):
        return table.where(False)
    return rows.where(usable_rows(rows), stage=rows["stage"].max())


def bin_label(rows: Table, row: int) -> str:
    """Such as ``rho 10 to 15``, or ``flavour gluon``."""
    variable = str(rows["variable"][row])
    category = rows["category"][row]
    if category:
        return f"{variable} {category}"
    return f"{variable} {rows['low'][row]:.4g} to {rows['high'][row]:.4g}"
