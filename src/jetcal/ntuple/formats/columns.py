"""Stored arrays of any nesting, reduced to flat numbers and offsets."""

from typing import Any, Literal, NamedTuple

import awkward as ak
import numpy as np

from jetcal.base.arrays import Ints
from jetcal.base.errors import JetcalError
from jetcal.ntuple.expressions.nodes import Branch, Values


class Column(NamedTuple):
    """Numbers in their stored type: one per entry, or a list per entry if there are offsets."""

    values: Values
    offsets: Ints | None = None


def to_column(array: Any, branch: Branch) -> Column:
    """Flatten an Awkward array. A missing number becomes NaN, and a missing list is empty."""
    if array.fields:
        raise JetcalError(
            f"branch {branch.name!r} is a record; name a member: {', '.join(array.fields[:8])}"
        )
    if branch.pick is not None:
        if array.ndim == 1:
            raise JetcalError(f"branch {branch.name!r} holds no lists to index or count")
        array = _picked(array, branch.pick)
    if array.ndim > 2:
        raise JetcalError(
            f"branch {branch.name!r} holds lists of lists; pick an element, as in {branch.name}[0]"
        )
    layout, offsets = array.layout, None
    if array.ndim == 2:
        if layout.is_option or layout.is_indexed:
            layout = ak.to_packed(ak.fill_none(array, [], axis=0)).layout
        lists = (layout.to_RegularArray() if layout.is_numpy else layout).to_ListOffsetArray64(True)
        offsets = np.require(lists.offsets.data, np.int64, ["C", "A", "W"])
        layout = lists.content[: offsets[-1]]
    return Column(_numbers(layout, branch.name), offsets)


def _picked(array: Any, pick: int | Literal["count"]) -> Any:
    if pick == "count":
        return ak.num(array, axis=-1)
    return ak.firsts(array[..., pick : pick + 1], axis=-1)


def _numbers(layout: Any, name: str) -> Values:
    if layout.is_unknown:
        return np.empty(0)
    values = None if layout.is_list or layout.is_union else ak.to_numpy(layout)
    if values is None or values.dtype.kind not in "biuf":
        raise JetcalError(f"branch {name!r} holds {layout.form.type}, not numbers")
    if np.ma.is_masked(values):
        values = values.astype(np.float64).filled(np.nan)
    return np.asarray(values)
