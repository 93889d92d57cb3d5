"""The array types that pass between layers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jetcal.base.errors import JetcalError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Variables = Mapping[str, Floats]
"""For each variable, such as eta, a flat array with one value per jet."""


def flat_floats(values: ArrayLike) -> Floats:
    """A contiguous, read-only float64 view or copy: the one kind of input kernels compile for."""
    view = np.ascontiguousarray(values, dtype=np.float64).view()
    view.flags.writeable = False
    return view


def as_numbers(name: str, values: Any) -> NDArray[Any]:
    """What a user gave as a number or an array of them, in its own type."""
    try:
        array = np.asarray(values)
    except (ValueError, TypeError) as error:
        raise JetcalError(f"{name} is ragged; pass it as an Awkward array") from error
    if array.dtype.kind not in "biuf":
        raise JetcalError(f"{name} must hold real numbers, but holds {array.dtype}")
    return array


def matching_floats(**given: Any) -> list[Floats]:
    """Each keeps its shape, but they can be broadcast against each other."""
    arrays = {name: as_numbers(name, values).astype(np.float64) for name, values in given.items()}
    try:
        np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} has shape {array.shape}" for name, array in arrays.items())
        raise JetcalError(f"the arrays have unequal lengths: {shapes}") from None
    return list(arrays.values())


def along_axes(values: Floats, matrices: Sequence[Floats]) -> Floats:
    """Multiply each axis by its own matrix, which has a row for each index along that axis."""
    for matrix in matrices:
        product = values.reshape(len(values), -1).T @ matrix
        values = product.reshape(*values.shape[1:], matrix.shape[1])
    return values
