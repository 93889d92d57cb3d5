"""Pairs of jets added to response histograms and to exact sums."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Floats, Ints
from jetcal.kernels.axis import response_bin
from jetcal.kernels.bits import MANTISSA_BITS, bits_of, geometric_grid
from jetcal.kernels.jit import inline, kernel

# The exact sums kept for every cell, over weight w, truth x and response r. The last four are
# unweighted.
JETS, W, W2, WX, WX2, WR, WR2, W2R, W2R2, LOST_JETS, LOST_W, LOST_W2, X, X2, R, R2 = range(16)
SUMS = 16

# The weights of all truth jets, matched or not, are also summed in equal slices of each cell...
SLICES = 128
SLICE_JETS, SLICE_W, SLICE_ABS_W, SLICE_W2 = range(4)
SLICE_SUMS = 4
# ...and counted by their power of two, which runs from -OCTAVES / 2 upwards.
OCTAVES = 256

# What became of the rows that were offered.
USED, UNMATCHED, OUTSIDE_TRUTH, OUTSIDE_REGIONS = range(4)
FATES = 4

_CELL_SHIFT = MANTISSA_BITS - 8
_FIRST_EXPONENT = 1023 - OCTAVES // 2


def cell_guesses(edges: Floats) -> NDArray[np.int32]:
    """For each step of a geometric grid over positive `edges`, the cell in which it starts."""
    grid = geometric_grid(edges[0], edges[-1], _CELL_SHIFT)
    return np.maximum(np.searchsorted(edges, grid, side="right") - 1, 0).astype(np.int32)


@inline
def _cell_of(x: Any, edges: Floats, guesses: NDArray[np.int32]) -> Any:
    """x must lie between the edges."""
    step = (bits_of(x) >> _CELL_SHIFT) - (bits_of(edges[0]) >> _CELL_SHIFT)
    cell = np.uint64(guesses[np.uint64(step)])
    while x >= edges[cell + np.uint64(1)]:
        cell += np.uint64(1)
    return cell


@kernel
def find_cells(truth: Floats, edges: Floats, guesses: NDArray[np.int32], out: Ints) -> None:
    """Fill in the cell of each value; -1 or one past the last beyond the edges."""
    cells = len(edges) - 1
    for i in range(len(truth)):
        x = truth[i]
        if x >= edges[0] and x < edges[cells]:
            out[i] = _cell_of(x, edges, guesses)
        else:
            out[i] = -1 if x < edges[0] else cells


@kernel
def fill(
    truth: Floats,
    reco: Floats,
    weight: Floats,
    region: NDArray[np.int32],
    edges: Floats,
    guesses: NDArray[np.int32],
    slices_per_unit: Floats,
    scale: float,
    counts: Floats,
    jets: NDArray[np.uint32],
    sums: Floats,
    slices: Floats,
    octaves: Floats,
    fates: NDArray[np.int64],
) -> None:
    """Fill `counts[region, cell, bin]`, which holds w and w², with reco / (scale * truth).

    `jets` is the same histogram without weights. A jet of weight zero counts in JETS alone.
    """
    low = edges[0]
    high = edges[len(edges) - 1]
    for i in range(len(truth)):
        x = truth[i]
        y = reco[i]
        w = weight[i]
        row = np.uint32(region[i])
        matched = y == y
        if row >= len(counts):
            fates[OUTSIDE_REGIONS if matched else UNMATCHED] += 1
            continue
        if not (x >= low and x < high):
            fates[OUTSIDE_TRUTH if matched else UNMATCHED] += 1
            continue
        cell = _cell_of(x, edges, guesses)
        fates[USED if matched else UNMATCHED] += 1
        sums[row, cell, JETS] += matched
        if w == 0:
            continue

        w2 = w * w
        part = np.uint32(min((x - edges[cell]) * slices_per_unit[cell], SLICES - 1.0))
        slices[cell, part, SLICE_JETS] += 1.0
        slices[cell, part, SLICE_W] += w
        slices[cell, part, SLICE_ABS_W] += abs(w)
        slices[cell, part, SLICE_W2] += w2
        octave = (bits_of(abs(w)) >> MANTISSA_BITS) - _FIRST_EXPONENT
        octaves[cell, np.uint64(min(max(octave, 0), OCTAVES - 1))] += 1.0
        if not matched:
            sums[row, cell, LOST_JETS] += 1.0
            sums[row, cell, LOST_W] += w
            sums[row, cell, LOST_W2] += w2
            continue

        r = y / (x * scale)
        index = np.uint32(response_bin(r))
        counts[row, cell, index, 0] += w
        counts[row, cell, index, 1] += w2
        jets[row, cell, index] += np.uint32(1)
        sums[row, cell, W] += w
        sums[row, cell, W2] += w2
        sums[row, cell, WX] += w * x
        sums[row, cell, WX2] += w * x * x
        sums[row, cell, WR] += w * r
        sums[row, cell, WR2] += w * r * r
        sums[row, cell, W2R] += w2 * r
        sums[row, cell, W2R2] += w2 * r * r
        sums[row, cell, X] += x
        sums[row, cell, X2] += x * x
        sums[row, cell, R] += r
        sums[row, cell, R2] += r * r
