"""The response axis: fine near 1, coarser outwards, and covering every real number.

Bins are uniform in d / (|d| + SOFTNESS), with d = response - CENTRE. They are 0.14% wide at a
response of 1, 0.3% at 0.5 and 8% at 5. The first and last bins are the under- and overflow.
"""

from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.kernels.jit import inline

BINS = 1024
CENTRE = 0.9
SOFTNESS = 0.5


def response_edges() -> Floats:
    """The finite edges: one fewer than `BINS`."""
    squeezed = np.arange(1, BINS, dtype=np.float64) / (BINS / 2) - 1
    return np.asarray(CENTRE + SOFTNESS * squeezed / (1 - np.abs(squeezed)))


def _bin_finder(real: Any) -> Any:
    centre = real(CENTRE)
    softness = real(SOFTNESS)
    half = real(BINS / 2)
    last = real(BINS - 1)

    def find_bin(response: Any) -> Any:
        distance = response - centre
        position = distance / (abs(distance) + softness) * half + half
        # Written so that even a NaN lands inside the histogram's memory.
        return np.int32(position if position < last else last)

    return inline(find_bin)


response_bin = _bin_finder(np.float64)
single_response_bin = _bin_finder(np.float32)
