"""report.html: one page that needs no other file and no network."""

import base64
import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from jetcal.base.display import with_error
from jetcal.base.files import write_text
from jetcal.base.table import Table
from jetcal.base.version import __version__
from jetcal.calibration.calibration import chain_of
from jetcal.report.bin_shapes import bin_shapes
from jetcal.report.plots import curves, features, measured, overview, shapes
from jetcal.report.plots.saving import save_figure
from jetcal.report.table_rows import by_estimator, regions_by_size
from jetcal.response import status
from jetcal.study.closure_table import bin_labels, region_labels, regions_in
from jetcal.study.feature_closure import rows_for_verdict
from jetcal.study.result import (
    Study,
    closure_note,
    has_earlier_steps,
    method_notes,
    resolution_notes,
    validity_notes,
)
from jetcal.study.verdict import failing_rows

_MOST_LISTED = 200


def _figures(study: Study) -> Iterator[tuple[str, Figure]]:
    """The figures by name. Of many regions, a full one and a sparse one are shown."""
    ranked, many = regions_by_size(study.closure), study._histograms.binning.regions.count > 1
    if many:
        for name in study.calibrations:
            yield f"closure_map_{name}", overview.closure_map(study, name)
    same_regions = (
        next(iter(study.calibrations.values())).by == study._histograms.binning.regions.as_dict()
    )
    for region in dict.fromkeys([ranked[0], ranked[3 * len(ranked) // 4]]):
        suffix = "" if region == ranked[0] else f"_region_{region}"
        yield f"closure{suffix}", measured.closure(study, region)
        if same_regions or not suffix:
            yield f"response{suffix}", curves.response(study, region if same_regions else None)
        yield f"resolution{suffix}", measured.resolution(study, region)
    for name in study.calibrations:
        suffix = f"_{name}" if len(study.calibrations) > 1 else ""
        if len(study.calibrations[name].steps) > 1 and len(study.steps):
            yield f"steps{suffix}", features.steps(study, name)
        for variable in features.plotted_variables(study):
            safe = re.sub(r"\W", "_", variable)
            yield f"closure_against_{safe}{suffix}", features.closure_against(study, variable, name)
    if np.isfinite(study.closure["efficiency"]).any():
        yield "efficiency", measured.efficiency(study)
    for name in study.calibrations:
        yield f"distributions_{name}", shapes.distributions(study, estimator=name)


def _attention(study: Study) -> list[dict[str, str]]:
    """The bins that need a look: first those outside the tolerance, then those measured badly."""
    table, tolerance = study.closure, study.verdict.tolerance
    against_features = rows_for_verdict(
        study.feature_closure, list(map(chain_of, study.calibrations.values()))
    )
    failing = (
        failing_rows(table, tolerance, against_features)
        if tolerance
        else np.zeros(len(table), dtype=bool)
    )
    troubled = ~failing & (
        ~np.isin(table["status"], (status.OK, status.EMPTY)) | table["distorted"]
    )
    reasons = np.array([status.MEANINGS[word] for word in table["status"]], dtype=object)
    reasons[table["distorted"]] = "distorted by the frozen factor beyond the fitted range"
    reasons[failing] = "outside the tolerance"
    regions, bins = region_labels(table), bin_labels(table)
    return [
        {
            "estimator": table["estimator"][row],
            "region": regions[row],
            "x": bins[row],
            "jets": str(table["jets"][row]),
            "closure": with_error(table["closure"][row], table["closure_error"][row]),
            "why": reasons[row],
        }
        for row in [*np.flatnonzero(failing), *np.flatnonzero(troubled)]
    ]


def _panels(study: Study, rows: Table, region: int) -> list[list[Any]]:
    found = bin_shapes(study, rows, region)
    rows = found.rows
    numbers = (
        found.low,
        found.high,
        rows["response"],
        rows["resolution_uncalibrated"],
        found.fit_height,
    )
    rounded = np.nan_to_num(np.column_stack(numbers)).round(4).tolist()
    closures = map(with_error, rows["closure"], rows["closure_error"])
    heights = np.rint(found.heights * 99).astype(int).tolist()
    columns = (bin_labels(rows), rows["status"].tolist(), closures, rounded, heights)
    return [list(panel) for panel in zip(*columns, strict=True)]


def _browser_data(study: Study) -> dict[str, Any] | None:
    """Every region's distributions, for the page's script to draw on request."""
    if study._histograms.binning.regions.count == 1:
        return None
    panels = {}
    for name, rows in by_estimator(study.closure):
        numbers, regions = regions_in(rows)
        panels[name] = [_panels(study, rows.where(numbers == k), k) for k in range(len(regions))]
    labels = [region.label for region in regions]
    return {"regions": labels, "first": regions_by_size(study.closure)[0], "panels": panels}


def write_report(study: Study, directory: Path, config_text: str) -> None:
    """Write the plots, and the page with the plots inside it."""
    images = {
        name: base64.b64encode(save_figure(figure, directory / "plots", name).read_bytes()).decode()
        for name, figure in _figures(study)
    }
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jetcal.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = environment.get_template("report.html").render(
        study=study,
        notes=[
            closure_note(study),
            *method_notes(study),
            *validity_notes(study),
            *resolution_notes(study),
        ],
        images=images,
        steps=study.steps._printout() if has_earlier_steps(study) else None,
        attention=_attention(study),
        most_listed=_MOST_LISTED,
        browser=_browser_data(study),
        command=shlex.join(["jetcal", *study.command, "--config", "config.toml", "-o", "again"]),
        config_text=config_text,
        version=__version__,
    )
    write_text(directory / "report.html", page)
