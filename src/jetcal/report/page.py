"""report.html: one page that needs no other file and no network."""

import base64
import shlex
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jetcal.base.display import Printout, plain, with_error
from jetcal.base.files import write_text
from jetcal.base.table import Table
from jetcal.base.version import __version__
from jetcal.calibration.calibration import chain_of
from jetcal.config.provenance import InputRecord
from jetcal.report.bin_shapes import bin_shapes, shows_calibrated
from jetcal.report.figures import DISTRIBUTIONS, figures_by_heading
from jetcal.report.plots.experiment_label import is_latex
from jetcal.report.plots.saving import saving_figures
from jetcal.report.table_rows import by_estimator, chain_in, regions_by_size
from jetcal.response import status
from jetcal.study.closure_table import (
    MARKS,
    bin_labels,
    overview,
    region_labels,
    regions_in,
    status_with_marks,
)
from jetcal.study.result import (
    Study,
    closure_note,
    distribution_notes,
    has_earlier_steps,
    method_notes,
    quantity_of,
    resolution_notes,
    validity_notes,
)
from jetcal.study.verdict import failing_rows

_MOST_LISTED = 200
# The page's panels leave out this share of the jets on each side, and have whole numbers up to the
# second as heights.
_LEFT_OUT = 0.005
_TOP = 10_000


def _attention(study: Study) -> list[dict[str, str]]:
    """The bins that need a look: first those outside the tolerance, then those measured badly."""
    table = study.closure
    tolerance = study.verdict.tolerance
    has_features = any(chain_of(each).smooth_in for each in study.calibrations.values())
    failing = (
        failing_rows(table, tolerance, has_features, study.mass_closure)
        if tolerance
        else np.zeros(len(table), dtype=bool)
    )
    remarks = status_with_marks(table)
    meanings = {**status.MEANINGS, **MARKS}
    troubled = ~failing & ~np.isin(remarks, (status.OK, status.EMPTY))
    reasons = np.array([meanings[word] for word in remarks], dtype=object)
    reasons[failing] = "outside the tolerance"
    regions = region_labels(table)
    bins = bin_labels(table)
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


def _samples(study: Study) -> Printout | None:
    """How each sample with a cross section was normalised."""
    samples: dict[str, list[InputRecord]] = {}
    for record in study._record.provenance.inputs:
        if record.sample:
            samples.setdefault(record.sample, []).append(record)
    rows = []
    notes = ["The factor on the weights is the cross section over their sum."]
    for sample, records in samples.items():
        files = len({record.path for record in records})
        entries = sum(record.stop - record.start for record in records)
        total = plain(records[0].sample_sum or "")  # Format 2 has only the factor.
        rows.append((sample, f"{files:,}", f"{entries:,}", total, plain(records[0].sample_factor)))
        bases = dict.fromkeys(record.sample_basis for record in records)
        notes += [f"The sum for {sample} is {basis}." for basis in bases if basis]
    columns = ("sample", "files", "entries read", "sum of weights", "factor")
    return Printout("Normalisation", columns, rows, notes=notes) if rows else None


def _panels(study: Study, rows: Table, region: int) -> list[list[Any]]:
    found = bin_shapes(study, rows, region, _LEFT_OUT)
    rows = found.rows
    rounded = (
        np.nan_to_num(np.column_stack([found.low, found.high, found.centre])).round(4).tolist()
    )
    closures = map(with_error, rows["closure"], rows["closure_error"])
    heights, model = (
        np.rint(own * _TOP).astype(int).tolist() for own in (found.heights, found.model)
    )
    columns = (bin_labels(rows), rows["status"].tolist(), closures, rounded, heights, model)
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
    return {
        "regions": labels,
        "first": regions_by_size(study.closure)[0],
        "top": _TOP,
        "panels": panels,
    }


def embedded(directory: Path, names: Iterable[str]) -> dict[str, str]:
    """The pictures of figures that have been saved, as text for a page."""
    return {
        n: base64.b64encode((directory / "plots" / f"{n}.png").read_bytes()).decode() for n in names
    }


def page_template(name: str) -> Any:
    import jinja2  # Slow to import, so that is done while the plots are drawn.

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jetcal.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.get_template(name, globals={"version": __version__})


def write_report(
    study: Study, directory: Path, config_text: str, label: str | None, cpus: int
) -> None:
    """Write the plots, and the page with the plots inside it."""
    by_heading = figures_by_heading(study)
    drawings = {
        name: partial(draw, study, label=label)
        for own in by_heading.values()
        for name, draw in own.items()
    }
    with saving_figures(drawings, directory / "plots", cpus):
        template = page_template("report.html")
        browser = _browser_data(study)
    images = {heading: embedded(directory, own) for heading, own in by_heading.items()}
    page = template.render(
        study=study,
        label=None if is_latex(label or "") else label,  # Only the plots can set LaTeX.
        closure_note=closure_note(study),
        notes=[
            *method_notes(study),
            *validity_notes(study),
            *resolution_notes(study),
            *distribution_notes(study),
        ],
        distributions=images.pop(DISTRIBUTIONS),
        images=images,
        overview=overview(study.closure, quantity_of(study)),
        steps=study.steps._printout() if has_earlier_steps(study) else None,
        mass=study.mass_closure._printout() if len(study.mass_closure) else None,
        samples=_samples(study),
        attention=_attention(study),
        quantity=quantity_of(study),
        most_listed=_MOST_LISTED,
        browser=browser,
        shows_calibrated=shows_calibrated(chain_in(study)),
        command=shlex.join(["jetcal", *study.command, "--config", "config.toml", "-o", "again"]),
        config_text=config_text,
    )
    write_text(directory / "report.html", page)
