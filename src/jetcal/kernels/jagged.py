"""Moving values between events, jets and their partners."""

import numpy as np

from jetcal.base.arrays import Floats, Ints
from jetcal.kernels.jit import kernel


@kernel
def fill_parents(offsets: Ints, parents: Ints) -> None:
    """Turn `parents`, which comes in as zeros, into the event index of each jet."""
    # Marking the starts and summing has no loop of unpredictable length.
    for event in range(1, len(offsets) - 1):
        if offsets[event] < len(parents):
            parents[offsets[event]] += 1
    total = 0
    for jet in range(len(parents)):
        total += parents[jet]
        parents[jet] = total


@kernel
def gather(values: Floats, index: Ints, out: Floats) -> None:
    """Copy `values[index]` to `out`, which keeps what it holds where the index is negative."""
    if len(values) == 0:
        return
    for row in range(len(index)):
        value = values[np.uint64(max(index[row], 0))]
        kept = out[row]
        out[row] = value if index[row] >= 0 else kept


@kernel
def fill_ranks(offsets: Ints, values: Floats, ranks: Ints) -> None:
    """Count the jets ahead of each in its event: larger ones, and equal ones stored earlier."""
    for event in range(len(offsets) - 1):
        for jet in range(offsets[event], offsets[event + 1]):
            ahead = 0
            for other in range(offsets[event], jet):
                ahead += values[other] >= values[jet]
            for other in range(jet + 1, offsets[event + 1]):
                ahead += values[other] > values[jet]
            ranks[jet] = ahead
