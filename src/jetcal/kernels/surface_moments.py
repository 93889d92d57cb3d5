"""The sums over jets from which a surface of `kernels.surfaces` is improved.

Inside a cell of the knots every B-spline is a polynomial in the three shares t. Sums of powers of
the t therefore hold the normal equations of any least-squares step, in far fewer additions than
the products of the B-splines would take.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Floats
from jetcal.kernels.jit import inline, kernel
from jetcal.kernels.surfaces import octave, split_place
from jetcal.kernels.vectors import add_to_row

# The plain sums of each cell, over weight w and influence ψ.
JETS, W, ABS_W, W2, W_SLOPE, W2_PSI2 = range(6)
CELL_SUMS = 6

# An influence table has ψ, dψ/dt and the score of the width, for pulls t within ±INFLUENCE_REACH.
PSI, PSI_SLOPE, WIDTH_SCORE = range(3)
INFLUENCE_REACH, INFLUENCE_STEPS = 6, 64
INFLUENCE_PULLS = (
    np.arange(-INFLUENCE_REACH * INFLUENCE_STEPS, INFLUENCE_REACH * INFLUENCE_STEPS + 1)
    / INFLUENCE_STEPS
)

# A product of two cubics has seven powers. The eighth makes a row fill two vector registers.
POWERS = 8


@inline
def influence_of(table: Floats, pull: Any) -> Any:
    """ψ, its slope and the score of the width. Beyond the table, ψ keeps its last slope."""
    position = (pull + INFLUENCE_REACH) * INFLUENCE_STEPS
    row = np.uint64(min(max(position, 0.0), len(table) - 2.0))
    psi = table[row, PSI] + (position - row) / INFLUENCE_STEPS * table[row, PSI_SLOPE]
    return psi, table[row, PSI_SLOPE], table[row, WIDTH_SCORE]


@inline
def _powers(t: Any) -> Any:
    square = t * t
    cube, fourth = square * t, square * square
    return 1.0, t, square, cube, fourth, fourth * t, fourth * square, 0.0


@inline
def _cubic_powers(factor: Any, t: Any) -> Any:
    return factor, factor * t, factor * (t * t), factor * (t * t * t)


@kernel
def add_moments(
    start: float,
    influence: Floats,
    x: Floats,
    a: Floats,
    b: Floats,
    region: NDArray[np.int32],
    weight: Floats,
    pull: Floats,
    sensitivity: Floats,
    sums: Floats,
    geometry: Floats,
    scores: Floats,
) -> None:
    """Add the jets whose weight is not zero. `sensitivity` is minus d(pull) / df.

    The first four indices of the outputs are the region and the intervals in a, b and x. The rest
    are, for `geometry`, the powers of t in b, a and x, summed with |w| sensitivity². `scores` has
    those powers with w ψ sensitivity for the centre, and then with the width's score.
    """
    _, cells_a, cells_b, octaves, _ = sums.shape
    for jet in range(len(x)):
        w = weight[jet]
        if w == 0:
            continue
        interval, t = octave(x[jet] / start, octaves)
        (j, t_a), (k, t_b) = split_place(a[jet]), split_place(b[jet])
        # The place of a missing value lies further out than its cell.
        in_a, in_b = min(np.int64(j), cells_a - 1), min(np.int64(k), cells_b - 1)
        cell = ((region[jet] * cells_a + in_a) * cells_b + in_b) * octaves + interval
        psi, psi_slope, width_score = influence_of(influence, pull[jet])
        plain = (1.0, w, abs(w), w * w, w * psi_slope, (w * psi) ** 2)
        add_to_row(sums, cell * CELL_SUMS, 1.0, plain)

        of_x, of_a = _powers(t), _powers(t_a)
        size = abs(w) * sensitivity[jet] ** 2
        for n in range(geometry.shape[4]):
            first = (cell * geometry.shape[4] + n) * (POWERS - 1)
            for m in range(POWERS - 1):
                add_to_row(geometry, (first + m) * POWERS, size * of_a[m], of_x)
            size *= t_b
        both = _cubic_powers(psi * sensitivity[jet], t) + _cubic_powers(width_score, t)
        for n in range(scores.shape[4]):
            first = (cell * scores.shape[4] + n) * 4
            for m in range(4):
                add_to_row(scores, (first + m) * len(both), w * of_a[m], both)
            w *= t_b
