"""A histogram read as a continuous distribution.

`counts` has an underflow and an overflow around the bins between `edges`. Inside a bin the
density is a straight line whose slope comes from the two neighbours, which keeps quantiles
accurate even when a bin is half as wide as the distribution.
"""

import math
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.kernels.jit import inline, kernel
from jetcal.kernels.locate import first_above


@inline
def tilt(edges: Floats, counts: Floats, k: Any) -> Any:
    """The density's rise across bin k, which ends at `edges[k]`, as a fraction of its mean."""
    if k < 2 or k > len(edges) - 2 or counts[k] <= 0:
        return 0.0
    before = edges[k - 1] - edges[k - 2]
    width = edges[k] - edges[k - 1]
    after = edges[k + 1] - edges[k]
    slope = (counts[k + 1] / after - counts[k - 1] / before) / (width + (before + after) / 2)
    return min(max(slope * width * width / counts[k], -2.0), 2.0)


@kernel
def cumulative(edges: Floats, counts: Floats, points: Floats, out: Floats) -> None:
    """For each row of `counts`, the weight below each of that row's ascending `points`."""
    for row in range(len(counts)):
        weights = counts[row]
        k = 1
        below = weights[0]
        for j in range(points.shape[1]):
            point = points[row, j]
            while k < len(edges) and point >= edges[k]:
                below += weights[k]
                k += 1
            out[row, j] = below
            if k < len(edges) and weights[k] != 0 and point > edges[k - 1]:
                u = (point - edges[k - 1]) / (edges[k] - edges[k - 1])
                out[row, j] += weights[k] * u * (1 + tilt(edges, weights, k) * (u - 1) / 2)


@inline
def _crossing(edges: Floats, weights: Floats, k: Any, missing: Any) -> Any:
    """Where in bin k the weight from the bin's start reaches `missing`."""
    if k == 0 or k == len(edges):
        return -math.inf if k == 0 else math.inf
    share = min(max(missing / weights[k], 0.0), 1.0)
    half = tilt(edges, weights, k) / 2
    root = (1 - half) + math.sqrt(max((1 - half) ** 2 + 4 * half * share, 0.0))
    return edges[k - 1] + (edges[k] - edges[k - 1]) * (2 * share / root if share > 0 else 0.0)


def room_for_quantiles(edges: Floats) -> Floats:
    """Where `quantiles` keeps the weight below each bin, and the total."""
    return np.zeros(len(edges) + 2)


@kernel
def quantiles(
    edges: Floats, counts: Floats, probabilities: Floats, running: Floats, out: Floats
) -> None:
    """Each row's quantiles: infinite in the under- or overflow, NaN without positive weight.

    Negative weights can make the cumulative weight cross a level several times, and an empty
    stretch can hold it there. The quantile is midway between the first and the last crossing.
    `running` comes from `room_for_quantiles`.
    """
    for row in range(len(counts)):
        weights = counts[row]
        total = 0.0
        lightest = 0.0
        for k in range(len(weights)):
            total += weights[k]
            running[k + 1] = total
            lightest = min(lightest, weights[k])
        for j in range(probabilities.shape[1]):
            level = probabilities[row, j] * total
            if not (total > 0 and 0 < level < total):
                out[row, j] = math.nan
                continue
            first = 0
            last = len(weights) - 1
            if lightest == 0:  # With no negative weight the running sum only rises.
                first = first_above(running, level * (1 - 1e-15), 1, len(weights)) - 1
                last = first_above(running, level, 1, len(weights)) - 1
            while running[first + 1] < level:
                first += 1
            while running[last] > level:
                last -= 1
            low = _crossing(edges, weights, first, level - running[first])
            high = _crossing(edges, weights, last, level - running[last])
            out[row, j] = (low + high) / 2
