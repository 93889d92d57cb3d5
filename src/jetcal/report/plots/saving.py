"""Figures written to files."""

from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

from jetcal.base.files import atomic_path


def save_figure(figure: Figure, directory: Path, name: str) -> Path:
    """Write NAME.png and NAME.pdf, and return the path of the first."""
    with mpl.rc_context({"text.parse_math": False}):
        for suffix, metadata in (("pdf", {"CreationDate": None}), ("png", None)):
            path = directory / f"{name}.{suffix}"
            with atomic_path(path) as scratch:
                figure.savefig(scratch, dpi=figure.dpi, metadata=metadata)
    return path
