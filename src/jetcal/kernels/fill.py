"""Pairs of jets added to response histograms and to exact sums."""

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Floats
from jetcal.kernels.axis import response_bin
from jetcal.kernels.bits import MANTISSA_BITS, bits_of, geometric_grid
from jetcal.kernels.jit import kernel

# The exact sums kept for every cell, over weight w, truth x and response r.
JETS, W, W2, W4, WX, WX2, WR, WR2, W2R, W2R2, LOST_JETS, LOST_W, LOST_W2 = range(13)
SUMS = 13

# What became of the rows that were offered.
USED, UNMATCHED, OUTSIDE_TRUTH, OUTSIDE_REGIONS = range(4)
FATES = 4

# The reco spectrum has 128 bins for each doubling of y + 1; its first bin takes y < 0.
_SPECTRUM_SHIFT = MANTISSA_BITS - 7
_SPECTRUM_START = (1023 << MANTISSA_BITS >> _SPECTRUM_SHIFT) - 1
SPECTRUM_EDGES = geometric_grid(1.0, 2.0**20, _SPECTRUM_SHIFT) - 1
SPECTRUM_BINS = len(SPECTRUM_EDGES) + 1

_CELL_SHIFT = MANTISSA_BITS - 8


def cell_guesses(edges: Floats) -> NDArray[np.int32]:
    """For each step of a geometric grid over positive `edges`, the cell in which it starts."""
    grid = geometric_grid(edges[0], edges[-1], _CELL_SHIFT)
    return np.maximum(np.searchsorted(edges, grid, side="right") - 1, 0).astype(np.int32)


@kernel
def fill(
    truth: Floats,
    reco: Floats,
    weight: Floats,
    region: NDArray[np.int32],
    edges: Floats,
    guesses: NDArray[np.int32],
    scale: float,
    counts: Floats,
    sums: Floats,
    spectrum: Floats,
    fates: NDArray[np.int64],
) -> None:
    """Fill `counts[region, cell, bin]`, which holds w and w², with reco / (scale * truth)."""
    low, high = edges[0], edges[len(edges) - 1]
    first_step = bits_of(low) >> _CELL_SHIFT
    for i in range(len(truth)):
        x, y, w, row = truth[i], reco[i], weight[i], np.uint32(region[i])
        matched = y == y
        if row >= len(counts):
            fates[OUTSIDE_REGIONS if matched else UNMATCHED] += 1
            continue
        if matched:
            step = (bits_of(y + 1.0) >> _SPECTRUM_SHIFT) - _SPECTRUM_START if y >= 0 else 0
            spectrum[row, np.uint64(min(step, SPECTRUM_BINS - 1))] += w != 0
        if not (x >= low and x < high):
            fates[OUTSIDE_TRUTH if matched else UNMATCHED] += 1
            continue
        cell = np.uint64(guesses[np.uint64((bits_of(x) >> _CELL_SHIFT) - first_step)])
        while x >= edges[cell + np.uint64(1)]:
            cell += np.uint64(1)
        w2 = w * w
        if not matched:
            fates[UNMATCHED] += 1
            sums[row, cell, LOST_JETS] += 1.0
            sums[row, cell, LOST_W] += w
            sums[row, cell, LOST_W2] += w2
            continue
        fates[USED] += 1
        r = y / (x * scale)
        index = np.uint32(response_bin(r))
        counts[row, cell, index, 0] += w
        counts[row, cell, index, 1] += w2
        sums[row, cell, JETS] += 1.0
        sums[row, cell, W] += w
        sums[row, cell, W2] += w2
        sums[row, cell, W4] += w2 * w2
        sums[row, cell, WX] += w * x
        sums[row, cell, WX2] += w * x * x
        sums[row, cell, WR] += w * r
        sums[row, cell, WR2] += w * r * r
        sums[row, cell, W2R] += w2 * r
        sums[row, cell, W2R2] += w2 * r * r
