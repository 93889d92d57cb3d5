"""The paper's figures and tables, written to a directory."""

from pathlib import Path
from typing import Any

from jetcal.base.file_header import digest
from jetcal.base.progress import Progress
from jetcal.config.resolve_settings import split_execution
from jetcal.config.settings import PaperSettings
from jetcal.execution.engine import start_engine
from jetcal.report.directory import OutputDirectory, locked_directory
from jetcal.report.plots.paper import paper_figures
from jetcal.report.plots.saving import save_figure
from jetcal.study.paper import paper_tables


def reproduce_paper(
    output: Path, force: bool, progress: Progress, given: dict[str, Any]
) -> list[str]:
    """Write each figure as PNG, PDF and CSV, and return their names."""
    values, execution = split_execution(given)
    settings = PaperSettings.parse(values)
    with locked_directory(output) as path:
        directory = OutputDirectory(path, digest(["paper", settings.model_dump()]), force)
        with start_engine(execution, progress=progress) as engine:
            tables = paper_tables(settings, engine)
        with directory.publishing() as scratch:
            for name, figure in paper_figures(tables):
                tables[name].save(scratch / f"{name}.csv")
                save_figure(figure, scratch, name)
    return list(tables)
