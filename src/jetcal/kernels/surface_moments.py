"""The sums over jets from which a surface of `kernels.surfaces` is improved.

Inside a cell of the knots every B-spline is a polynomial in the three shares t. Sums of powers of
the t therefore hold the normal equations of any least-squares step, in far fewer additions than
the products of the B-splines would take.
"""

from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.kernels.jit import inline, kernel
from jetcal.kernels.surfaces import Places, octave, split_place
from jetcal.kernels.vectors import add_to_row

# The plain sums of each cell, over weight w and influence ψ. SIZE is |w| sensitivity², and the
# eighth only fills the vector register.
JETS, W, ABS_W, W2, W_SLOPE, W2_PSI2, SIZE = range(7)
CELL_SUMS = 8

# An influence table has ψ, dψ/dt and the score of the width, for pulls t within ±INFLUENCE_REACH.
PSI, PSI_SLOPE, WIDTH_SCORE = range(3)
INFLUENCE_REACH = 6
INFLUENCE_STEPS = 64
INFLUENCE_PULLS = (
    np.arange(-INFLUENCE_REACH * INFLUENCE_STEPS, INFLUENCE_REACH * INFLUENCE_STEPS + 1)
    / INFLUENCE_STEPS
)

# A product of two cubics has seven powers. The eighth makes a row fill two vector registers.
POWERS = 8


@kernel
def look_up_influence(table: Floats, pulls: Floats, out: Floats) -> None:
    """Fill in a row like the table's for each pull. Beyond the table, ψ keeps its last slope."""
    for jet in range(len(pulls)):
        position = (pulls[jet] + INFLUENCE_REACH) * INFLUENCE_STEPS
        # Written so that even a NaN lands inside the table.
        row = np.uint32(min(position, len(table) - 2.0) if position > 0 else 0.0)
        slope = table[row, PSI_SLOPE]
        out[PSI, jet] = table[row, PSI] + (position - row) / INFLUENCE_STEPS * slope
        out[PSI_SLOPE, jet] = slope
        out[WIDTH_SCORE, jet] = table[row, WIDTH_SCORE]


@inline
def _powers(t: Any) -> Any:
    square = t * t
    cube = square * t
    fourth = square * square
    return 1.0, t, square, cube, fourth, fourth * t, fourth * square, 0.0


@inline
def _cubic_powers(factor: Any, t: Any) -> Any:
    return factor, factor * t, factor * (t * t), factor * (t * t * t)


@inline
def _cell(shape: Any, ratio: Any, places: Places, jet: Any) -> Any:
    """The flat number of a jet's cell, and its shares of that in x, a and b."""
    cells_a = shape[1]
    cells_b = shape[2]
    octaves = shape[3]
    interval, t = octave(ratio, octaves)
    in_a, t_a = split_place(places.a[jet])
    in_b, t_b = split_place(places.b[jet])
    # The place of a missing value lies further out than its cell.
    in_a = min(in_a, cells_a - 1)
    in_b = min(in_b, cells_b - 1)
    cell = ((places.region[jet] * cells_a + in_a) * cells_b + in_b) * octaves + interval
    return cell, t, t_a, t_b


@kernel
def add_geometry(
    start: float,
    x: Floats,
    places: Places,
    weight: Floats,
    sensitivity: Floats,
    influence: Floats,
    sums: Floats,
    geometry: Floats,
) -> None:
    """Add the jets whose weight is not zero. `influence` is from `look_up_influence`.

    The first four indices of the outputs are the region and the intervals in a, b and x. The rest
    are, for `geometry`, the powers of t in b, a and x, summed with SIZE. It may have no powers.
    """
    per_start = 1 / start
    for jet in range(len(x)):
        w = weight[jet]
        if w == 0:
            continue
        cell, t, t_a, t_b = _cell(sums.shape, x[jet] * per_start, places, jet)
        psi = influence[PSI, jet]
        size = abs(w) * sensitivity[jet] ** 2
        plain = (1.0, w, abs(w), w * w, w * influence[PSI_SLOPE, jet], (w * psi) ** 2, size, 0.0)
        add_to_row(sums, cell * CELL_SUMS, 1.0, plain)
        of_x = _powers(t)
        of_a = _powers(t_a)
        for n in range(geometry.shape[4]):
            first = (cell * geometry.shape[4] + n) * (POWERS - 1)
            for m in range(POWERS - 1):
                add_to_row(geometry, (first + m) * POWERS, size * of_a[m], of_x)
            size *= t_b


@kernel
def add_scores(
    start: float,
    x: Floats,
    places: Places,
    on_centre: Floats,
    on_width: Floats,
    scores: Floats,
) -> None:
    """As `add_geometry`, up to the third powers. The last index has those of x twice.

    They are summed with `on_centre`, and then with `on_width`.
    """
    per_start = 1 / start
    for jet in range(len(x)):
        if on_centre[jet] == 0 and on_width[jet] == 0:
            continue
        cell, t, t_a, t_b = _cell(scores.shape, x[jet] * per_start, places, jet)
        of_x = _cubic_powers(on_centre[jet], t) + _cubic_powers(on_width[jet], t)
        of_a = _cubic_powers(1.0, t_a)
        of_b = 1.0
        for n in range(scores.shape[4]):
            first = (cell * scores.shape[4] + n) * 4
            for m in range(4):
                add_to_row(scores, (first + m) * len(of_x), of_b * of_a[m], of_x)
            of_b *= t_b
