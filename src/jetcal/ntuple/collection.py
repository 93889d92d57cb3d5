"""Evaluating expressions over the events of a chunk, or over one kind of jet in them."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from jetcal.base.arrays import Floats, Ints
from jetcal.base.errors import JetcalError
from jetcal.kernels.jagged import fill_parents
from jetcal.ntuple.expressions import (
    Branch,
    Call,
    Element,
    NearestDistance,
    Node,
    Number,
    OfJet,
    OverEvent,
    Values,
    apply_operation,
    as_condition,
    branches_in,
)
from jetcal.ntuple.formats.tree import Column
from jetcal.ntuple.matching import Directions, kernel_floats, nearest_distances


class Collection:
    """The objects that the lists in `values` describe; with no lists, one per entry."""

    def __init__(self, columns: Mapping[Branch, Column], entries: int, *values: Node) -> None:
        self._columns = columns
        self._entries = entries
        branches = branches_in(*values, other_objects=False)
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

    def angles(self, node: Node) -> Values:
        """Like `floats`, but a branch stays as it is stored, which matching reads faster."""
        return self.values(node) if isinstance(node, Branch) else self.floats(node)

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
            case Element(of, index):
                return self._elements(of, self.floats(index))
            case OfJet(_, value):
                return self.floats(value)
            case OverEvent(operation, value):
                objects = Collection(self._columns, self._entries, value)
                return self.per_jet(objects._reduced(operation, value))
            case NearestDistance(direction, others):
                objects = Collection(self._columns, self._entries, *others)
                return nearest_distances(self._directions(*direction), objects._directions(*others))
        raise JetcalError("eta belongs to a pair of jets; use reco_eta or truth_eta here")

    def _elements(self, of: Branch, index: Floats) -> Floats:
        values, offsets = self._columns[of]
        if offsets is None:
            raise JetcalError(f"branch {of.name!r} holds no lists to index")
        if (np.floor(index) < index).any():
            raise JetcalError(f"the index into {of.name!r} holds values that are not whole numbers")
        is_there = (index >= 0) & (index < self.per_jet(np.diff(offsets)))
        elements = np.full(self.size, np.nan)
        elements[is_there] = values[
            self.per_jet(offsets[:-1])[is_there] + index[is_there].astype(int)
        ]
        return elements

    def _directions(self, eta: Node, phi: Node) -> Directions:
        return Directions(self.offsets, self.floats(eta), self.floats(phi))

    def _reduced(self, operation: str, node: Node) -> Values:
        """One value per entry. NaN counts as no object, and max and min of none are NaN."""
        if not self.jagged:
            raise JetcalError(
                f"{operation} of one argument needs lists, such as the jets of an event"
            )
        values = self.floats(node)
        if operation in ("max", "min"):
            found = np.full(self._entries, np.nan)
            filled = np.diff(self.offsets) > 0
            extreme = np.fmax if operation == "max" else np.fmin
            found[filled] = extreme.reduceat(values, self.offsets[:-1][filled])
            return found
        terms = {"sum": np.where(np.isnan(values), 0, values), "all": values == 0}
        totals = np.bincount(
            self._parents, terms.get(operation, as_condition(values)), self._entries
        )
        return np.asarray({"any": totals > 0, "all": totals == 0}.get(operation, totals))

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
