"""The events that are kept out of the fit, to measure closure on."""

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Bools


def is_held_out(event: NDArray[np.uint64], fraction: float, seed: int) -> Bools:
    """A fair and repeatable choice of events, by a hash of their keys.

    The hash is SplitMix64 (Steele, Lea and Flood, OOPSLA 2014).
    """
    mixed = event + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray((mixed ^ (mixed >> np.uint64(31))) < np.uint64(int(fraction * 2**64)))
