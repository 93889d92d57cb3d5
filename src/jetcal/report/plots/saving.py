"""Figures written to files."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.backends.backend_pdf  # Here, so that forked processes need not each import it.
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter, NullLocator

from jetcal.execution.forks import alongside

_FORMATS: dict[str, dict[str, Any]] = {
    "pdf": {"metadata": {"CreationDate": None}},
    "png": {"pil_kwargs": {"compress_level": 4}},
}


def _join_minor_ticks(figure: Figure) -> None:
    """Draw each row as one line of markers, since single ticks take a third of the time."""
    shown = [axis for axes in figure.axes if axes.axison for axis in (axes.xaxis, axes.yaxis)]
    bare = [axis for axis in shown if isinstance(axis.get_minor_formatter(), NullFormatter)]
    # Axes may share a locator, so all places are read before any locator is removed.
    for axis, places in [(axis, np.array(axis.get_minorticklocs())) for axis in bare]:
        low, high = sorted(axis.get_view_interval())
        places = places[(places >= low) & (places <= high)]
        tick = axis.get_minor_ticks(1)[0]
        for side, single in enumerate((tick.tick1line, tick.tick2line)):
            across = np.full(len(places), side)
            row = Line2D(*((places, across) if axis is axis.axes.xaxis else (across, places)))
            row.update_from(single)
            axis.axes.add_artist(row).set(zorder=axis.zorder, clip_on=False)
        axis.set_minor_locator(NullLocator())


def save_figure(figure: Figure, directory: Path, name: str) -> Path:
    """Write NAME.png and NAME.pdf into a scratch directory, and return the path of the first.

    The figure's limits cannot be changed afterwards.
    """
    directory.mkdir(exist_ok=True)
    _join_minor_ticks(figure)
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
