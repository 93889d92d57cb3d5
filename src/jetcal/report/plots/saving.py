"""Figures written to files."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.backends.backend_pdf  # Here, so that forked processes need not each import it.
from matplotlib.figure import Figure

from jetcal.execution.forks import alongside

_FORMATS: dict[str, dict[str, Any]] = {
    "pdf": {"metadata": {"CreationDate": None}},
    "png": {"pil_kwargs": {"compress_level": 4}},
}


def save_figure(figure: Figure, directory: Path, name: str) -> Path:
    """Write NAME.png and NAME.pdf into a scratch directory, and return the path of the first."""
    directory.mkdir(exist_ok=True)
    with mpl.rc_context({"text.parse_math": False}):
        for suffix, options in _FORMATS.items():
            figure.savefig(path := directory / f"{name}.{suffix}", dpi=figure.dpi, **options)
    return path


def saving_figures(
    drawings: Mapping[str, Callable[[], Figure]], directory: Path, cpus: int
) -> AbstractContextManager[None]:
    """Draw and save each by the end of the block, in parallel where that can be done."""

    def draw_and_save(name: str) -> None:
        save_figure(drawings[name](), directory, name)

    return alongside([partial(draw_and_save, name) for name in drawings], cpus)
