"""Floats seen as integers.

The bits of a positive float rise with its value, and their leading part is close to its
logarithm. A shift therefore finds a number's place on a geometric grid with no search.
"""

from typing import Any

import numpy as np

from jetcal.kernels.jit import inline

MANTISSA_BITS = 52


@inline
def bits_of(value: Any) -> Any:
    return np.float64(value).view(np.int64)


@inline
def float_of(bits: Any) -> Any:
    return np.int64(bits).view(np.float64)


def geometric_grid(first: float, last: float, shift: int) -> np.ndarray[Any, np.dtype[np.float64]]:
    """The floats whose low `shift` bits are zero, from at or below `first` to above `last`."""
    start, stop = np.array([first, last], dtype=np.float64).view(np.int64) >> shift
    return (np.arange(start, stop + 2, dtype=np.int64) << shift).view(np.float64)
