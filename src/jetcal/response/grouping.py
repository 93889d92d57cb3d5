"""Runs of truth cells that hold enough effective jets to be measured."""

import numpy as np

from jetcal.kernels import fill
from jetcal.response.binning import Span
from jetcal.response.distributions import Distributions

_LONG_RUN = 4


def _effective(weight: float, squares: float) -> float:
    return weight * weight / squares if weight > 0 else 0.0


def group_cells(cells: Distributions, span: Span, fewest: float, plenty: float) -> list[Span]:
    """Split `span` into runs of about equal statistics, with no empty cell at their ends.

    Each run is given `plenty` effective jets if that leaves a dozen runs, and else fewer,
    but not under `fewest`. A long run makes do with `fewest`, so that the thin end of a
    spectrum still gives points. A cell that has enough by itself is never split or diluted.
    """
    occupied = [cell for cell in range(*span) if cells.sums[cell, fill.W2] > 0]
    target = np.clip(cells.effective_jets[occupied].sum() / 12, fewest, plenty)
    groups: list[Span] = []
    start, weight, squares = None, 0.0, 0.0
    for previous, cell in zip([0, *occupied], occupied, strict=False):
        own_weight, own_squares = cells.sums[cell, [fill.W, fill.W2]]
        together = _effective(weight + own_weight, squares + own_squares)
        # One huge weight must not swallow the good cells after it.
        if start is not None and together < target <= _effective(own_weight, own_squares):
            groups.append((start, previous + 1))
            start = None
        if start is None:
            start, weight, squares = cell, 0.0, 0.0
        weight, squares = weight + own_weight, squares + own_squares
        if _effective(weight, squares) >= (fewest if cell + 1 - start >= _LONG_RUN else target):
            groups.append((start, cell + 1))
            start = None
    if start is not None:
        groups.append((start, occupied[-1] + 1))
        joined = (groups[-2][0], groups[-1][1]) if len(groups) > 1 else groups[-1]
        if _effective(weight, squares) < fewest <= cells.pooled([joined]).effective_jets[0]:
            groups[-2:] = [joined]
    return groups


def sliding_groups(cells: Distributions, jets: float) -> list[Span]:
    """From each cell, the shortest run with this many effective jets, or all the rest."""
    weight, squares = (np.cumsum(np.pad(cells.sums[:, k], (1, 0))) for k in (fill.W, fill.W2))
    spans = []
    for start in range(len(cells)):
        gained = weight[start + 1 :] - weight[start]
        enough = (gained > 0) & (gained**2 >= jets * (squares[start + 1 :] - squares[start]))
        spans.append((start, start + 1 + int(np.argmax(enough)) if enough.any() else len(cells)))
    return spans
