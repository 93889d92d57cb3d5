"""Stored arrays of any nesting, reduced to flat numbers and offsets."""

from dataclasses import dataclass
from typing import Any, NamedTuple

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
    import awkward as ak  # Slow to import, and plain TTrees are read without it.

    if array.fields:
        raise JetcalError(
            f"branch {branch.name!r} is a record; name a member: {', '.join(array.fields[:8])}"
        )
    if branch.pick is not None:
        if array.ndim == 1:
            raise JetcalError(f"branch {branch.name!r} holds no lists to index or count")
        if branch.pick == "count":
            array = ak.num(array, axis=-1)
        else:
            array = ak.firsts(array[..., branch.pick : branch.pick + 1], axis=-1)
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


def picked(column: Column, branch: Branch) -> Column:
    """As `to_column`, for numbers that are flat already."""
    if branch.pick is None:
        return column
    if column.offsets is None:
        raise JetcalError(f"branch {branch.name!r} holds no lists to index or count")
    counts = np.diff(column.offsets)
    if branch.pick == "count":
        return Column(counts)
    present = counts > branch.pick
    found = column.values[column.offsets[:-1][present] + branch.pick]
    if present.all():
        return Column(found)
    values = np.full(len(counts), np.nan)
    values[present] = found
    return Column(values)


@dataclass(frozen=True)
class HeldColumns:
    """The `Shortcut` to columns that are in memory."""

    columns: dict[Branch, Column]

    def read(self) -> dict[Branch, Column]:
        return self.columns


def _numbers(layout: Any, name: str) -> Values:
    import awkward as ak

    if layout.is_unknown:
        return np.empty(0)
    values = None if layout.is_list or layout.is_union else ak.to_numpy(layout)
    if values is None or values.dtype.kind not in "biuf":
        raise JetcalError(f"branch {name!r} holds {layout.form.type}, not numbers")
    if np.ma.is_masked(values):
        values = values.astype(np.float64).filled(np.nan)
    return np.asarray(values)
