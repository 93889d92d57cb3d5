"""The bin of a value among uneven edges, in constant time."""

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Floats
from jetcal.kernels.jit import kernel

Indices = NDArray[np.int32]

SLOTS = 4096


def first_guesses(edges: Floats) -> Indices:
    """For each of `SLOTS` equal slices of the range, a bin at or below all its values."""
    starts = edges[0] + (np.arange(SLOTS + 1) - 0.01) * ((edges[-1] - edges[0]) / SLOTS)
    bins = np.searchsorted(edges, starts, side="left") - 1
    return np.asarray(np.clip(bins, 0, len(edges) - 2), dtype=np.int32)


@kernel
def refine_regions(
    values: Floats, edges: Floats, guesses: Indices, outside: int, region: Indices
) -> None:
    """Split `region` further by the bin [low, high) of `values`.

    A value beyond the edges sets the region to `outside`, and NaN to `outside + 1`. Both stay.
    """
    bins = len(edges) - 1
    low, high = edges[0], edges[bins]
    scale = SLOTS / (high - low)
    for i in range(len(values)):
        value = values[i]
        if value >= low and value < high and region[i] < outside:
            index = np.uint64(guesses[np.uint32(np.int32((value - low) * scale))])
            while value >= edges[index + np.uint64(1)]:
                index += np.uint64(1)
            region[i] = region[i] * bins + np.int64(index)
        else:
            region[i] = max(region[i], outside + (value != value))
