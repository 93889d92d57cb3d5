"""The events that are kept out of the fit, to measure closure on."""

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Bools


def mix_bits(keys: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The hash of SplitMix64 (Steele, Lea and Flood, OOPSLA 2014), which looks uniformly random."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))


def is_held_out(event: NDArray[np.uint64], fraction: float, seed: int) -> Bools:
    """A fair and repeatable choice of events, by a hash of their keys."""
    mixed = mix_bits(event + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64))
    return np.asarray(mixed < np.uint64(int(fraction * 2**64)))
