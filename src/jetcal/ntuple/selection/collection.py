"""Evaluating expressions over the events of a chunk, or over one kind of jet in them."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from jetcal.base.arrays import Floats, Ints
from jetcal.base.errors import JetcalError
from jetcal.kernels.jagged import fill_parents
from jetcal.ntuple.expressions.nodes import (
    Branch,
    Call,
    Node,
    Number,
    OfJet,
    Values,
    apply_operation,
)
from jetcal.ntuple.formats.columns import Column
from jetcal.ntuple.selection.matching import kernel_floats


class Collection:
    """The objects that the lists among `branches` describe; with no lists, one per entry."""

    def __init__(
        self, columns: Mapping[Branch, Column], entries: int, branches: Sequence[Branch] = ()
    ) -> None:
        self._columns = columns
        self._known: dict[Node, Floats] = {}
        lists = ((b.name, found) for b in branches if (found := columns[b].offsets) is not None)
        self.name, offsets = next(lists, ("", None))
        self.jagged = offsets is not None
        self.offsets: Ints = np.arange(entries + 1) if offsets is None else offsets
        self.size = int(self.offsets[-1])

    def fits(self, column: Column) -> bool:
        """Whether the column has a list in each entry with one value per object."""
        return (
            self.jagged
            and column.offsets is not None
            and np.array_equal(column.offsets, self.offsets)
        )

    @cached_property
    def _parents(self) -> Ints:
        parents = np.zeros(self.size, np.int64)
        fill_parents(self.offsets, parents)
        return parents

    def per_jet(self, per_entry: Values) -> Values:
        """Give each object the value of its entry."""
        return per_entry.take(self._parents, mode="clip") if self.jagged else per_entry

    def values(self, node: Node) -> Values:
        """One value per object, of the type that is stored or computed."""
        values = self._evaluate(node)
        return np.full(self.size, values) if values.ndim == 0 else values

    def floats(self, node: Node) -> Floats:
        """One double per object. The array is shared between callers."""
        if node not in self._known:
            self._known[node] = kernel_floats(self.values(node))
        return self._known[node]

    def _evaluate(self, node: Node) -> Values:
        match node:
            case Number(value):
                return np.asarray(value)
            case Branch():
                return self._stored(node)
            case Call(operation, arguments):
                return apply_operation(
                    operation, [self._evaluate(argument) for argument in arguments]
                )
            case OfJet(_, value):
                return self.floats(value)
        raise AssertionError(f"{node} has a value only once jets are matched")

    def _stored(self, branch: Branch) -> Values:
        column = self._columns[branch]
        if column.offsets is None:
            return self.per_jet(column.values)
        if self.fits(column):
            return column.values
        if not self.jagged:
            raise JetcalError(
                f"branch {branch.name!r} holds a list where one value per entry is needed; "
                f"pick an element, as in {branch.name}[0]"
            )
        raise JetcalError(
            f"branches {branch.name!r} and {self.name!r} have lists of unequal length, so they "
            "describe different jets; set all four directions, or --preset none if jets are paired"
        )
