"""The array types that pass between layers."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def flat_floats(values: ArrayLike) -> Floats:
    """A contiguous, read-only float64 view or copy: the one kind of input kernels compile for."""
    view = np.ascontiguousarray(values, dtype=np.float64).view()
    view.flags.writeable = False
    return view
