"""A calibration applied jet by jet: cubic pieces on a geometric grid, found without a search."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Floats, Ints
from jetcal.kernels.bits import bits_of, float_of
from jetcal.kernels.jit import inline, kernel
from jetcal.kernels.vectors import four_cubics, four_places, prefetch

# Columns of `limits`, one row per region. The grid starts at PIVOT, where y is LOW.
LOW, HIGH, PIVOT = range(3)
# Columns of `layout`. BELOW is the piece for y < LOW; the next two serve y > HIGH and infinity.
SHIFT, OFFSET, BELOW = range(3)

BLOCK = 256
# Jets between the two stages of `calibrate_in_fours`: a multiple of four, and below `BLOCK`.
_LEAD = 32
_LARGEST = float(np.finfo(np.float64).max)


@inline
def _place(y: Any, grid: Any) -> Any:
    """The piece that serves y, and y measured from that piece's origin. NaN stays NaN."""
    low, high, pivot, shift, offset, below = grid
    position = (y - low) + pivot
    step = np.uint64(bits_of(position)) >> np.uint64(shift)
    local = position - float_of(step << np.uint64(shift))
    piece = np.int64(step) + offset
    piece = piece if y >= low else below
    piece = below + 1 if y > high else piece
    piece = below + 2 if abs(y) > _LARGEST else piece
    return piece, (local if (y >= low) & (y <= high) else y)


@inline
def _cubic(pieces: Floats, piece: Any, t: Any) -> Any:
    row = np.uint64(piece) * np.uint64(4)
    a = pieces[row]
    b = pieces[row + np.uint64(1)]
    c = pieces[row + np.uint64(2)]
    d = pieces[row + np.uint64(3)]
    return a + t * (b + t * (c + t * d))


def room_for_calibrating() -> Ints:
    """The `scratch` of the functions below, where they note the pieces of the last `BLOCK` jets."""
    return np.empty(BLOCK, np.int64)


@inline
def grid_of(limits: Floats, layout: Ints, row: Any) -> Any:
    """What places the jets of one region."""
    low = limits[row, LOW]
    high = limits[row, HIGH]
    pivot = limits[row, PIVOT]
    return low, high, pivot, layout[row, SHIFT], layout[row, OFFSET], layout[row, BELOW]


@inline
def calibrate_in_fours(reco: Floats, grid: Any, pieces: Floats, scratch: Ints, out: Floats) -> int:
    """Calibrate jets of one region, all but up to three at the end. Returns how many."""
    in_fours = len(reco) - len(reco) % 4
    # Placing is arithmetic and evaluating is mostly loads. With the first running a little ahead
    # of the second, the processor does both at once.
    lead = min(_LEAD, in_fours)
    for i in range(0, lead, 4):
        four_places(grid, reco, scratch, i, out, i)
    for i in range(0, in_fours - lead, 4):
        prefetch(reco, i + BLOCK)
        prefetch(out, i + BLOCK)
        four_places(grid, reco, scratch, (i + _LEAD) % BLOCK, out, i + _LEAD)
        four_cubics(pieces, scratch, i % BLOCK, out, i)
    for i in range(in_fours - lead, in_fours, 4):
        four_cubics(pieces, scratch, i % BLOCK, out, i)
    return in_fours


@kernel
def calibrate(
    reco: Floats, limits: Floats, layout: Ints, pieces: Floats, scratch: Ints, out: Floats
) -> None:
    """Calibrate all jets with the first row of `limits` and `layout`."""
    grid = grid_of(limits, layout, 0)
    for i in range(calibrate_in_fours(reco, grid, pieces, scratch, out), len(reco)):
        piece, local = _place(reco[i], grid)
        out[i] = _cubic(pieces, piece, local)


@kernel
def calibrate_by_region(
    reco: Floats,
    region: NDArray[np.int32],
    limits: Floats,
    layout: Ints,
    pieces: Floats,
    scratch: Ints,
    out: Floats,
) -> None:
    """Calibrate each jet with the row of `limits` and `layout` that `region` names."""
    for start in range(0, len(reco), BLOCK):
        block = reco[start : start + BLOCK]
        result = out[start : start + BLOCK]
        rows = region[start : start + BLOCK]
        for i in range(len(block)):
            scratch[i], result[i] = _place(block[i], grid_of(limits, layout, np.uint32(rows[i])))
        in_fours = len(block) - len(block) % 4
        for i in range(0, in_fours, 4):
            four_cubics(pieces, scratch, i, result, i)
        for i in range(in_fours, len(block)):
            result[i] = _cubic(pieces, scratch[i], result[i])
