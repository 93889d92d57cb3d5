"""Products with symmetric matrices of a few diagonals, such as overlapping B-splines give.

Such a matrix is held as its upper half U, with the main diagonal halved, so that it is U + Uᵀ.
Entry [d, i] lies in row i and in column `right[d, i]`, which is i + d unless the axis wraps around.
"""

from jetcal.base.arrays import Floats, Ints
from jetcal.kernels.jit import inline, kernel


@inline
def _add_along_x(half: Floats, values: Floats, out: Floats) -> None:
    for d in range(len(half)):
        for i in range(len(values) - d):
            out[i] += half[d, i] * values[i + d]
            out[i + d] += half[d, i] * values[i]


@kernel
def add_product(entries: Floats, right_a: Ints, right_b: Ints, values: Floats, out: Floats) -> None:
    """Add the product of `values` with a matrix that is banded along each of their three axes.

    `entries` has a diagonal and a row for each axis in turn. The last axis does not wrap around.
    """
    for d in range(right_a.shape[0]):
        for j in range(right_a.shape[1]):
            for e in range(right_b.shape[0]):
                for k in range(right_b.shape[1]):
                    half = entries[d, j, e, k]
                    other_j = right_a[d, j]
                    other_k = right_b[e, k]
                    _add_along_x(half, values[j, k], out[other_j, other_k])
                    _add_along_x(half, values[other_j, other_k], out[j, k])
                    _add_along_x(half, values[j, other_k], out[other_j, k])
                    _add_along_x(half, values[other_j, k], out[j, other_k])


@kernel
def half_products(halves: Floats, chosen: Ints, shifted: Floats, out: Floats) -> None:
    """Fill `out[m]` with the half `halves[chosen[m]]` times a vector v_m.

    `shifted[m, d, i]` is v_m at `right[d, i]`. There must be four diagonals.
    """
    for m in range(len(chosen)):
        half = halves[chosen[m]]
        vector = shifted[m]
        for i in range(out.shape[1]):
            out[m, i] = (
                half[0, i] * vector[0, i]
                + half[1, i] * vector[1, i]
                + half[2, i] * vector[2, i]
                + half[3, i] * vector[3, i]
            )
