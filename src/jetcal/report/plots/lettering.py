"""Hundreds of short labels as one collection of outlines, where matplotlib's texts take seconds."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath, text_to_path
from matplotlib.transforms import Affine2D

_POINTS_PER_INCH = 72
_FONT = FontProperties(family=["DejaVu Sans"], size=100)


@cache
def _letter(character: str) -> tuple[Path, float]:
    """Its outline and its width, at a size of 1."""
    with_it, without = (
        text_to_path.get_text_width_height_descent(f"|{c}|", _FONT, False)[0]
        for c in (character, "")
    )
    outline = (
        TextPath((0, 0), character, prop=_FONT) if character.strip() else Path(np.zeros((1, 2)))
    )
    return outline.transformed(Affine2D().scale(0.01)), (with_it - without) / 100


def draw_labels(
    axes: Axes,
    labels: Sequence[tuple[float, float, str]],
    size: float,
    colour: str,
    from_right: bool = False,
) -> None:
    """Each label has its place in data coordinates, and a text of plain characters."""
    outlines = []
    for _, _, text in labels:
        starts = np.cumsum([0, *(_letter(character)[1] for character in text)])
        starts -= starts[-1] * from_right
        letters = (_letter(character)[0] for character in text)
        placed = (
            Path(each.vertices + np.array([start, 0]), each.codes)
            for each, start in zip(letters, starts, strict=False)
        )
        outlines.append(Path.make_compound_path(*placed))
    in_points = Affine2D().scale(size / _POINTS_PER_INCH) + axes.figure.figure.dpi_scale_trans
    places = np.reshape([label[:2] for label in labels], (-1, 2))
    look: dict[str, Any] = {"facecolors": colour, "linewidths": 0, "transform": in_points}
    axes.add_collection(
        PathCollection(outlines, offsets=places, offset_transform=axes.transData, **look),
        autolim=False,
    )
