"""Runs of truth cells that hold enough effective jets to be measured."""

import numpy as np

from jetcal.kernels import fill
from jetcal.response.binning import Span
from jetcal.response.distributions import Distributions

# Four cells span a factor of 1.5 in truth; a wider run starts to hide how the response changes.
_LONG_RUN = 4
_RUNS_WANTED = 12


def _effective(weight: float, squares: float) -> float:
    return weight * weight / squares if weight > 0 else 0.0


def group_cells(
    cells: Distributions, span: Span, fewest: float, plenty: float, usual: float = 0
) -> list[Span]:
    """Split `span` into runs of about equal statistics, with no empty cell at their ends.

    Each run is given `plenty` effective jets if that leaves a dozen runs, and else fewer, but not
    under `usual` or `fewest`. A long run makes do with `fewest`, so that the thin end of a
    spectrum is still resolved. A run ends as soon as its last cells have enough by themselves, so
    one huge weight costs only the cells around it.
    """
    weights = cells.sums[:, fill.W].tolist()
    squares = cells.sums[:, fill.W2].tolist()
    occupied = [cell for cell in range(*span) if squares[cell] > 0]
    share = cells.effective_jets[occupied].sum() / _RUNS_WANTED
    target = np.clip(share, max(usual, fewest), plenty)

    groups: list[Span] = []
    waiting: list[int] = []
    for cell in occupied:
        waiting.append(cell)
        start = None
        weight = 0.0
        square = 0.0
        for first in reversed(waiting):
            weight = weight + weights[first]
            square = square + squares[first]
            is_long = cell + 1 - first >= _LONG_RUN
            if _effective(weight, square) >= (fewest if is_long else target):
                start = first
        if start is not None:
            if left_over := [earlier for earlier in waiting if earlier < start]:
                groups.append((left_over[0], left_over[-1] + 1))
            groups.append((start, cell + 1))
            waiting = []
    if waiting:
        groups.append((waiting[0], waiting[-1] + 1))
    if waiting and len(groups) > 1:
        joined = (groups[-2][0], groups[-1][1])
        last, together = (
            _effective(sum(weights[slice(*run)]), sum(squares[slice(*run)]))
            for run in (groups[-1], joined)
        )
        if last < fewest <= together:
            groups[-2:] = [joined]
    return groups


def sliding_groups(cells: Distributions, jets: float) -> list[Span]:
    """From each cell, the shortest run with this many unweighted jets, or all the rest."""
    below = np.cumsum(np.pad(cells.jets, (1, 0)))
    stops = np.minimum(np.searchsorted(below, below[:-1] + jets), len(cells))
    return list(enumerate(stops.tolist()))
