"""A calibration applied jet by jet: cubic pieces on a geometric grid, found without a search."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Floats, Ints
from jetcal.kernels.bits import bits_of, float_of
from jetcal.kernels.jit import inline, kernel
from jetcal.kernels.vectors import four_cubics

# Columns of `limits`, one row per region. The grid starts at PIVOT, where y is LOW.
LOW, HIGH, PIVOT = range(3)
# Columns of `layout`. BELOW is the piece for y < LOW; the next two serve y > HIGH and infinity.
SHIFT, OFFSET, BELOW = range(3)

BLOCK = 256
_LARGEST = float(np.finfo(np.float64).max)


@inline
def _place(y: Any, low: Any, high: Any, pivot: Any, shift: Any, offset: Any, below: Any) -> Any:
    """The piece that serves y, and y measured from that piece's origin. NaN stays NaN."""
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
    a, b = pieces[row], pieces[row + np.uint64(1)]
    c, d = pieces[row + np.uint64(2)], pieces[row + np.uint64(3)]
    return a + t * (b + t * (c + t * d))


@inline
def _finish(pieces: Floats, rows: Ints, values: Floats, jets: Any) -> None:
    """Replace each of `values` by its piece's cubic at that value."""
    for group in range(jets // 4):
        four_cubics(pieces, rows, values, 4 * group)
    for i in range(jets - jets % 4, jets):
        values[i] = _cubic(pieces, rows[i], values[i])


@inline
def calibrate_block(
    reco: Floats, limits: Floats, layout: Ints, pieces: Floats, scratch: Ints, out: Floats
) -> None:
    """Calibrate jets of one region, whose rows are `limits` and `layout`."""
    low, high, pivot = limits[LOW], limits[HIGH], limits[PIVOT]
    shift, offset, below = layout[SHIFT], layout[OFFSET], layout[BELOW]
    # Two loops, so that the first runs in vector registers.
    for i in range(len(reco)):
        scratch[i], out[i] = _place(reco[i], low, high, pivot, shift, offset, below)
    _finish(pieces, scratch, out, len(reco))


def room_for_calibrating() -> Ints:
    """The `scratch` of the kernels below, where they note the piece of each jet of a block."""
    return np.empty(BLOCK, np.int64)


@kernel
def calibrate(
    reco: Floats, limits: Floats, layout: Ints, pieces: Floats, scratch: Ints, out: Floats
) -> None:
    """Calibrate jets that all lie in one region."""
    for start in range(0, len(reco), BLOCK):
        block, result = reco[start : start + BLOCK], out[start : start + BLOCK]
        calibrate_block(block, limits, layout, pieces, scratch, result)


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
        block, result = reco[start : start + BLOCK], out[start : start + BLOCK]
        rows = region[start : start + BLOCK]
        for i in range(len(block)):
            row = np.uint32(rows[i])
            low, high, pivot = limits[row, LOW], limits[row, HIGH], limits[row, PIVOT]
            shift, offset, below = layout[row, SHIFT], layout[row, OFFSET], layout[row, BELOW]
            scratch[i], result[i] = _place(block[i], low, high, pivot, shift, offset, below)
        _finish(pieces, scratch, result, len(block))
