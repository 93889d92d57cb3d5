"""The bin of a value among uneven edges."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Floats
from jetcal.kernels.jit import inline, kernel

Indices = NDArray[np.int32]

SLOTS = 4096


def first_guesses(edges: Floats) -> tuple[float, float, Indices]:
    """`SLOTS` equal slices of the finite edges' range.

    Returns its start, the slices per unit, and for each slice a bin at or below all its values.
    """
    finite = edges[np.isfinite(edges)]
    start, length = (finite[0], np.ptp(finite) or 1.0) if len(finite) else (0.0, 1.0)
    starts = start + (np.arange(SLOTS + 1) - 0.01) * (length / SLOTS)
    bins = np.clip(np.searchsorted(edges, starts, side="left") - 1, 0, len(edges) - 2)
    bins[0] = 0
    return float(start), float(SLOTS / length), bins.astype(np.int32)


@kernel
def refine_regions(
    values: Floats,
    edges: Floats,
    start: float,
    scale: float,
    guesses: Indices,
    outside: int,
    region: Indices,
) -> None:
    """Split `region` further by the bin [low, high) of `values`.

    A value beyond the edges sets the region to `outside`, and NaN to `outside + 1`. Both stay.
    """
    bins = len(edges) - 1
    low = edges[0]
    high = edges[bins]
    for i in range(len(values)):
        value = values[i]
        if value >= low and value < high and region[i] < outside:
            slot = min(max((value - start) * scale, 0.0), float(SLOTS))
            index = np.uint64(guesses[np.uint32(np.int32(slot))])
            while value >= edges[index + np.uint64(1)]:
                index += np.uint64(1)
            region[i] = region[i] * bins + np.int64(index)
        else:
            region[i] = max(region[i], outside + (value != value))


@inline
def first_above(ascending: Floats, value: Any, low: Any, high: Any) -> Any:
    """The first index from `low` whose element exceeds `value`; `high` if there is none."""
    while low < high:
        middle = (low + high) // 2
        if ascending[middle] <= value:
            low = middle + 1
        else:
            high = middle
    return low
