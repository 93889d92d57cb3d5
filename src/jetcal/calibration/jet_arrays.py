"""Jets in any kind of array that a user may hold, converted to flat arrays and back."""

import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import as_numbers
from jetcal.base.errors import JetcalError

Flat = NDArray[Any]


def _is_awkward(values: object) -> bool:
    awkward = sys.modules.get("awkward")
    return awkward is not None and isinstance(values, awkward.Array)


def _is_lazy(values: object) -> bool:
    lazy = sys.modules.get("dask_awkward")
    return lazy is not None and isinstance(values, lazy.Array)


def _map_lazily(function: Callable[[list[Flat]], Flat], arrays: Mapping[str, Any]) -> Any:
    if eager := [name for name, v in arrays.items() if not (_is_lazy(v) or np.isscalar(v))]:
        raise JetcalError(f"{eager[0]} must be a lazy array like the others, or one number")
    if len({v.npartitions for v in arrays.values() if _is_lazy(v)}) > 1:
        raise JetcalError("the lazy arrays have different partitions")
    names = list(arrays)

    def on_partition(*parts: Any) -> Any:
        return map_jets(function, dict(zip(names, parts, strict=True)))

    return sys.modules["dask_awkward"].map_partitions(
        on_partition, *arrays.values(), label="jetcal"
    )


def _mismatch(arrays: Mapping[str, Any]) -> JetcalError:
    def size(values: Any) -> str:
        return str(values.type) if _is_awkward(values) else f"shape {np.shape(values)}"

    sizes = ", ".join(f"{name} has {size(values)}" for name, values in arrays.items())
    return JetcalError(f"the arrays have unequal lengths: {sizes}")


def _broadcast_numpy(arrays: Mapping[str, Any]) -> list[Flat]:
    """Give all arrays the shape of the first, repeating an event's value for each of its jets."""
    jets, *others = (as_numbers(name, values) for name, values in arrays.items())
    if jets.ndim == 0:
        jets = np.broadcast_to(jets, max((other.shape for other in others), key=len, default=()))
    shaped = [jets]
    for other in others:
        # NumPy's own rules would stretch an array of length 1, and align events from the right.
        leading = other.shape[:-1] if other.ndim > 1 and other.shape[-1] == 1 else other.shape
        if leading != jets.shape[: len(leading)] or other.ndim > jets.ndim:
            raise _mismatch(arrays)
        shaped.append(np.broadcast_to(other[(..., *[None] * (jets.ndim - other.ndim))], jets.shape))
    return shaped


def _as_awkward(name: str, values: Any) -> Any:
    import awkward as ak

    if isinstance(values, list | tuple) or np.ma.isMaskedArray(values):
        try:
            return ak.Array(values)
        except (TypeError, ValueError) as error:
            raise JetcalError(f"{name} must hold real numbers") from error
    if _is_awkward(values):
        return values
    numbers = as_numbers(name, values)
    return ak.Array(numbers) if numbers.ndim else numbers.item()


def _broadcast_awkward(arrays: Mapping[str, Any]) -> list[Any]:
    import awkward as ak

    given = [_as_awkward(name, values) for name, values in arrays.items()]
    for name, values in zip(arrays, given, strict=True):
        if _is_awkward(values) and values.fields:
            raise JetcalError(f"{name} must hold numbers, but holds records; pick a field of it")
    if len({len(values) for values in given if _is_awkward(values)}) > 1:
        raise _mismatch(arrays)
    if len({values.ndim for values in given if _is_awkward(values)}) > 1:
        # Regular arrays would follow NumPy's rules, and not spread an event's value over its jets.
        given = [ak.from_regular(v, axis=None) if _is_awkward(v) else v for v in given]
    try:
        packed = (ak.to_packed(values) if _is_awkward(values) else values for values in given)
        return list(ak.broadcast_arrays(*packed))
    except ValueError:
        raise _mismatch(arrays) from None


def map_jets(function: Callable[[list[Flat]], Flat], arrays: Mapping[str, Any]) -> Any:
    """Apply a function of flat arrays, and return its result in the first array's form."""
    if any(map(_is_lazy, arrays.values())):
        return _map_lazily(function, arrays)
    if any(map(_is_awkward, arrays.values())):
        import awkward as ak

        def at_leaves(layouts: Any, **_: Any) -> Any:
            nodes = layouts if isinstance(layouts, list | tuple) else [layouts]
            if not all(node.is_numpy or node.is_unknown for node in nodes):
                return None
            leaves = dict(zip(arrays, map(ak.to_numpy, nodes), strict=True))
            return ak.contents.NumpyArray(map_jets(function, leaves))

        if any(_is_awkward(v) and ak.backend(v) == "typetracer" for v in arrays.values()):
            # Dask asks which data is needed, and of what type the result will be.
            empty = {
                name: ak.typetracer.length_zero_if_typetracer(v) if _is_awkward(v) else v
                for name, v in arrays.items()
            }
            return ak.Array(map_jets(function, empty).layout.to_typetracer(forget_length=True))
        return ak.transform(at_leaves, *_broadcast_awkward(arrays))
    shaped = _broadcast_numpy(arrays)
    result = function([array.reshape(-1) for array in shaped]).reshape(shaped[0].shape)
    if any(map(np.ma.isMaskedArray, arrays.values())):
        return np.ma.masked_array(result, _masked(arrays))
    return result.item() if result.ndim == 0 else result


def _masked(arrays: Mapping[str, Any]) -> Flat:
    masks = _broadcast_numpy({name: np.ma.getmaskarray(v) for name, v in arrays.items()})
    return np.asarray(np.logical_or.reduce(masks))


def flatten_jets(arrays: Mapping[str, Any]) -> tuple[list[Flat], Flat]:
    """Each array with one value per jet, masked jets left out, and the jets' event numbers."""
    arrays = {name: v.compute() if _is_lazy(v) else v for name, v in arrays.items()}
    if any(map(_is_awkward, arrays.values())):
        import awkward as ak

        events = max(len(values) for values in arrays.values() if _is_awkward(values))
        *shaped, event = _broadcast_awkward({**arrays, "the event number": np.arange(events)})
        flat = [ak.to_numpy(ak.flatten(values, axis=None)) for values in (*shaped, event)]
        return [as_numbers(name, v) for name, v in zip(arrays, flat, strict=False)], flat[-1]
    shaped = [np.atleast_1d(values) for values in _broadcast_numpy(arrays)]
    event = np.repeat(np.arange(len(shaped[0])), shaped[0][:1].size)
    flat = [values.reshape(-1) for values in shaped]
    if any(map(np.ma.isMaskedArray, arrays.values())):
        present = ~_masked(arrays).reshape(-1)
        return [values[present] for values in flat], event[present]
    return flat, event
