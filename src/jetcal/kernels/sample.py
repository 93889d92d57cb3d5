"""Toy jets of one narrow truth bin, drawn and histogrammed in one loop.

Jets are made `BLOCK` at a time, so that every step but the fill runs in vector registers.
The truth values are stratified: each block has one jet in each of `BLOCK` equally likely slices
of the bin. The model is therefore evaluated once per bin, however many jets are drawn.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Floats, Ints
from jetcal.kernels.axis import BINS, single_response_bin
from jetcal.kernels.evaluate import calibrate_in_fours, grid_of, room_for_calibrating
from jetcal.kernels.jit import helper, kernel, summing_kernel
from jetcal.kernels.random import BLOCK, PAIRS, WARM_UP_BLOCKS, Singles, Words, draw_normals

# How a normal number t becomes a response, given the location and the spread.
GAUSSIAN, LOG_NORMAL, TABULATED = range(3)

_CACHE_LINE = 64

SHAPE_STEPS = 512
SHAPE_REACH = 8
SHAPE_GRID = np.arange(-SHAPE_REACH * SHAPE_STEPS, SHAPE_REACH * SHAPE_STEPS + 1) / SHAPE_STEPS
"""The values of t at which a `TABULATED` shape gives its fluctuation."""

STRATA = (np.array([int(f"{i:b}".zfill(9)[::-1], 2) for i in range(BLOCK)]) + 0.5) / BLOCK
"""Quantiles of the truth spectrum, in an order that spreads a part of a block evenly too."""


def shape_table(fluctuations: Floats) -> Singles:
    """From those at `SHAPE_GRID`: each one followed by its rise to the next."""
    return np.column_stack([fluctuations[:-1], np.diff(fluctuations)]).astype(np.float32).ravel()


@helper
def _look_up(table: Singles, steps: NDArray[np.int32], t: Singles) -> None:
    """The first loop runs in vector registers, which leaves little to the second."""
    for i in range(BLOCK):
        position = t[i] * np.float32(SHAPE_STEPS)
        step = np.floor(position)
        steps[i] = 2 * (np.int32(step) + SHAPE_REACH * SHAPE_STEPS)
        t[i] = position - step
    for i in range(BLOCK):
        k = np.uint64(np.uint32(steps[i]))
        t[i] = table[k] + t[i] * table[k + np.uint64(1)]


@helper
def _smear(shape: int, location: Singles, spread: Singles, t: Singles) -> None:
    if shape == LOG_NORMAL:
        for i in range(BLOCK):
            t[i] = location[i] * math.exp(spread[i] * t[i] / location[i])
        return
    for i in range(BLOCK):
        t[i] = location[i] + spread[i] * t[i]


@helper
def _keep_above(threshold: float, jets: int, strata: Singles, truth: Singles, raw: Singles) -> int:
    kept = 0
    for i in range(jets):
        truth[kept] = strata[i]
        raw[kept] = raw[i]
        kept += truth[kept] * raw[kept] >= threshold
    return kept


@summing_kernel
def _add_sums(jets: int, values: Singles, sums: Floats) -> None:
    """Σv and Σv². Single precision is enough within a block, for differences from one value."""
    origin = values[0]
    first = second = np.float32(0)
    for i in range(jets):
        first += values[i] - origin
        second += (values[i] - origin) * (values[i] - origin)
    shift = np.float64(origin)
    sums[0] += first + jets * shift
    sums[1] += second + shift * (2 * np.float64(first) + jets * shift)


@helper
def _count(jets: int, response: Singles, bins: NDArray[np.int32], counts: Ints) -> None:
    for i in range(BLOCK):
        bins[i] = single_response_bin(response[i])
    for i in range(jets):
        counts[np.uint32(bins[i]) & np.uint32(BINS - 1)] += 1


def _aligned(size: int, kind: Any) -> NDArray[Any]:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    spare = np.empty(size + _CACHE_LINE, kind)
    return spare[-spare.ctypes.data % _CACHE_LINE // spare.itemsize :][:size]


def room_for_sampling() -> tuple[NDArray[Any], ...]:
    """The arrays that one call of `sample_and_fill` works in."""
    kinds = (np.float32, np.float32, np.float32, np.float64, np.float64, np.int32)
    words = _aligned(PAIRS, np.uint64)
    return (
        *(_aligned(BLOCK, kind) for kind in kinds),
        room_for_calibrating(),
        words,
        words.view(np.int32),
    )


@kernel
def sample_and_fill(
    state: Words,
    jets: int,
    strata: Singles,
    location: Singles,
    spread: Singles,
    shape: int,
    table: Singles,
    threshold: float,
    limits: Floats,
    layout: Ints,
    pieces: Floats,
    room: Any,
    counts: Ints,
    sums: Floats,
) -> None:
    """Add `jets` jets to `counts[k]`, their x and x² to `sums[0]`, and r and r² to `sums[k + 1]`.

    Row 0 takes the raw response. Row k + 1 takes the same jets after the calibration that
    row k of `limits` and `layout` describes. Jets below the reco `threshold` are lost.
    `location` and `spread` are fractions of the truth values `strata`.
    """
    raw, calibrated, truth, reco, result, bins, scratch, words, halves = room
    for i in range(BLOCK):
        truth[i] = strata[i]
    for block in range(-WARM_UP_BLOCKS, (jets + BLOCK - 1) // BLOCK):
        draw_normals(state, WARM_UP_BLOCKS + block, words, halves, raw)
        if block < 0:
            continue
        if shape == TABULATED:
            _look_up(table, bins, raw)
        _smear(shape, location, spread, raw)
        size = min(BLOCK, jets - block * BLOCK)
        if threshold > -math.inf:
            size = _keep_above(threshold, size, strata, truth, raw)
        _count(size, raw, bins, counts[0])
        _add_sums(size, truth, sums[0])
        _add_sums(size, raw, sums[1])
        for row in range(len(limits)):
            for i in range(BLOCK):
                reco[i] = truth[i] * raw[i]
            calibrate_in_fours(reco, grid_of(limits, layout, row), pieces, scratch, result)
            for i in range(BLOCK):
                calibrated[i] = np.float32(result[i]) / truth[i]
            _count(size, calibrated, bins, counts[row + 1])
            _add_sums(size, calibrated, sums[row + 2])
