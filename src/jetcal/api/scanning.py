"""A study repeated over a grid of settings."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.file_header import digest, header
from jetcal.base.files import PathLike, as_path, write_text
from jetcal.base.findings import stored_findings
from jetcal.base.progress import Progress
from jetcal.base.table import Table
from jetcal.base.urls import without_credentials
from jetcal.config.resolve_settings import override
from jetcal.config.run_options import Execution, StudyFlags
from jetcal.execution import cluster
from jetcal.execution.engine import Engine, start_engine
from jetcal.report.directory import OutputDirectory, locked_directory
from jetcal.scans.plan import ScanPlan
from jetcal.scans.points import PointResult, identify, run_point
from jetcal.scans.tables import combine, over_seeds


def _run(
    command: str, pending: dict[Path, dict[str, Any]], engine: Engine
) -> Iterator[tuple[Path, PointResult]]:
    """On a cluster each point is one task, and results come as they finish."""
    if engine.client is None:
        for path, values in pending.items():
            yield path, run_point(command, values, engine.threads)
    else:
        calls = {path: (command, values, 1) for path, values in pending.items()}
        yield from cluster.map_unordered(engine.client, run_point, calls)


def _write(
    directory: Path, plan: ScanPlan, table: Table, notes: list[dict[str, Any]], report: bool
) -> None:
    seeds = over_seeds(table, list(plan.grid))
    table.save(directory / "scan.csv")
    if seeds is not None:
        seeds.save(directory / "seeds.csv")
    summary = {"command": plan.command, "settings": plan.shared, "grid": plan.grid, "points": notes}
    write_text(
        directory / "summary.json",
        json.dumps(header("scan summary", 1) | without_credentials(summary), indent=1) + "\n",
    )
    if report:
        from jetcal.report.plots.saving import save_figure  # matplotlib is slow to import.
        from jetcal.report.plots.scans import scan_figures

        for name, figure in scan_figures(table, seeds, list(plan.grid)):
            save_figure(figure, directory / "plots", name)


def scan(
    file: PathLike,
    output: PathLike,
    *,
    force: bool = False,
    report: bool = True,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> Table:
    """Repeat a study over a grid of settings, as ``jetcal scan`` does.

    Points that `output` already holds are not run again. If some points fail, the others are
    written before the error is raised.

    Parameters
    ----------
    file
        A TOML file with settings, and a table ``[grid]`` with lists of values for some of them.
    output
        The directory to write to.
    force
        Replace the results of another scan.
    report
        Write the plots.
    threads, workers, scheduler, client, progress
        As for `run_toy`. On Dask, each point is one task.

    Returns
    -------
    Table
        The rows of all points, after a column for each key of the grid.

    Examples
    --------
    >>> text = "command = 'predict'\\nestimator = 'mean'\\npoints = [20]\\ngrid.sigma = [5, 10]"
    >>> _ = Path("scan.toml").write_text(text)
    >>> scan("scan.toml", "scan", report=False)["sigma"].tolist()
    [5, 10]
    """
    plan = ScanPlan.read(file)
    given = {"threads": threads, "workers": workers, "scheduler": scheduler}
    execution = Execution.parse(override(plan.execution, given))
    flags = StudyFlags.parse({"force": force, "report": report})
    with locked_directory(output) as path:
        run = digest(["scan", plan.command, without_credentials(plan.shared)])
        directory = OutputDirectory(path, run, flags.force, [as_path(file)])
        with start_engine(execution, client, progress) as engine:
            return _scan_into(directory, plan, file, engine, flags.report)


def _scan_into(
    directory: OutputDirectory, plan: ScanPlan, file: PathLike, engine: Engine, report: bool
) -> Table:
    points = plan.points()
    paths = []
    for point in points:
        try:
            paths.append(
                directory.path / "points" / f"{identify(plan.command, plan.settings(point))}.json"
            )
        except JetcalError as error:
            raise JetcalError(f"{file}, at {json.dumps(point, default=str)}: {error}") from error

    found = {path: PointResult.read(path) for path in paths if path.exists()}
    pending = {
        path: plan.settings(point)
        for path, point in zip(paths, points, strict=True)
        if path not in found
    }
    engine.progress("scanning", len(found), len(set(paths)))
    for path, result in _run(plan.command, pending, engine):
        found[path] = result
        if not result.failure:
            result.write(path)
        engine.progress("scanning", len(found), len(set(paths)))

    results = [found[path] for path in paths]
    notes = [
        {"point": point, **stored_findings(result.warnings), "failure": result.failure}
        for point, result in zip(points, results, strict=True)
    ]
    failed = [note for note in notes if note["failure"]]
    if len(failed) < len(points):
        table = combine(without_credentials(points), results)
        with directory.publishing() as scratch:
            _write(scratch, plan, table, notes, report)
    if failed:
        raise JetcalError(
            f"{len(failed)} of {len(points)} points failed, the first at "
            f"{json.dumps(failed[0]['point'])}: {failed[0]['failure']}"
        )
    return table
