"""Responses histogrammed in bins of truth and of one or two further variables."""

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Floats
from jetcal.kernels import fill
from jetcal.kernels.axis import BINS, response_bin
from jetcal.kernels.jit import kernel

MERGED_BINS = 4
PROFILE_BINS = BINS // MERGED_BINS
# A row holds Σw and Σw² for each response bin in turn, and then the exact sums of `kernels.fill`.
FIRST_SUM = 2 * PROFILE_BINS
ROW = FIRST_SUM + fill.SUMS


@kernel
def fill_profile(
    truth: Floats,
    values: Floats,
    weight: Floats,
    truth_bin: NDArray[np.int32],
    own_bin: NDArray[np.int32],
    table: Floats,
) -> None:
    """Add values / truth to `table[own_bin, truth_bin]`, where both bins exist."""
    for jet in range(len(truth)):
        j = np.uint32(own_bin[jet])
        i = np.uint32(truth_bin[jet])
        w = weight[jet]
        x = truth[jet]
        r = values[jet] / x
        if j >= table.shape[0] or i >= table.shape[1] or r != r:
            continue
        place = np.uint32(response_bin(r)) // np.uint32(MERGED_BINS) * np.uint32(2)
        table[j, i, place] += w
        table[j, i, place + np.uint32(1)] += w * w
        table[j, i, FIRST_SUM + fill.JETS] += 1.0
        table[j, i, FIRST_SUM + fill.W] += w
        table[j, i, FIRST_SUM + fill.W2] += w * w
        table[j, i, FIRST_SUM + fill.WX] += w * x
        table[j, i, FIRST_SUM + fill.WR] += w * r
        table[j, i, FIRST_SUM + fill.WR2] += w * r * r
        table[j, i, FIRST_SUM + fill.W2R] += w * w * r
        table[j, i, FIRST_SUM + fill.W2R2] += w * w * r * r


@kernel
def fill_map(
    truth_bin: NDArray[np.int32],
    first_bin: NDArray[np.int32],
    second_bin: NDArray[np.int32],
    along_response: Floats,
    weight: Floats,
    table: Floats,
) -> None:
    """Add w to `table[0]` and w² to `table[1]`, for the jets whose truth bin exists.

    The bin of the response is the whole part of `along_response`. NaN has none.
    """
    for jet in range(len(weight)):
        i = np.uint32(truth_bin[jet])
        if i < table.shape[1] and along_response[jet] >= 0:
            j = np.uint32(first_bin[jet])
            k = np.uint32(second_bin[jet])
            r = np.uint32(along_response[jet])
            table[0, i, j, k, r] += weight[jet]
            table[1, i, j, k, r] += weight[jet] ** 2
