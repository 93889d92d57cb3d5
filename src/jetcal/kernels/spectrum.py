"""Jets counted by their reco value, finely enough to show a cut or a repeated value."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Floats
from jetcal.kernels.bits import MANTISSA_BITS, bits_of, geometric_grid
from jetcal.kernels.jit import inline, kernel

# There are 128 bins for each doubling of y + 1. Bin k ends at EDGES[k], so the first takes y < 0.
_SHIFT = MANTISSA_BITS - 7
_START = (1023 << MANTISSA_BITS >> _SHIFT) - 1
EDGES = geometric_grid(1.0, 2.0**20, _SHIFT) - 1
BINS = len(EDGES) + 1


@inline
def _bin_of(value: Any) -> Any:
    step = (bits_of(value + 1.0) >> _SHIFT) - _START if value >= 0 else 0
    return np.uint64(min(step, BINS - 1))


@kernel
def count_reco(
    reco: Floats, weight: Floats, region: NDArray[np.int32], spectrum: Floats, values: Floats
) -> None:
    """Count matched jets in `spectrum[region, bin]`.

    `values[0 if y < 0 else 1, bin of |y|]` takes the count and the sum of y over all regions.
    """
    for i in range(len(reco)):
        y = reco[i]
        row = np.uint32(region[i])
        if y == y and weight[i] != 0 and row < len(spectrum):
            spectrum[row, _bin_of(y)] += 1.0
            sign = np.uint32(y >= 0)
            index = _bin_of(abs(y))
            values[sign, index, 0] += 1.0
            values[sign, index, 1] += y


@kernel
def count_stored(
    stored: Floats, reco: Floats, weight: Floats, region: NDArray[np.int32], spectrum: Floats
) -> None:
    """Sum 1, k and k² in `spectrum[region, bin of the stored value]`, with k = reco / stored."""
    for i in range(len(reco)):
        factor = reco[i] / stored[i]
        row = np.uint32(region[i])
        if abs(factor) < np.inf and weight[i] != 0 and row < len(spectrum):
            index = _bin_of(stored[i])
            spectrum[row, index, 0] += 1.0
            spectrum[row, index, 1] += factor
            spectrum[row, index, 2] += factor * factor
