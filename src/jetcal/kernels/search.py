"""Bisection in an ascending array."""

from typing import Any

from jetcal.base.arrays import Floats
from jetcal.kernels.jit import inline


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
