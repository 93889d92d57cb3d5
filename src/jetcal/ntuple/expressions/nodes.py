"""Expressions as small trees, and the operations that they may contain."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from jetcal.base.errors import JetcalError

Values = NDArray[Any]
Side = Literal["truth", "reco"]


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Branch:
    """A stored column, one element of each of its innermost lists, or their lengths."""

    name: str
    pick: int | Literal["count"] | None = None


@dataclass(frozen=True)
class Call:
    operation: str
    arguments: tuple["Node", ...]


@dataclass(frozen=True)
class OfJet:
    """A value of the truth jet or of the reco jet, whatever branches it is made of."""

    side: Side
    value: "Node"


@dataclass(frozen=True)
class RecoElseTruth:
    """The reco jet's value for a pair, and the truth jet's where it has no match."""

    reco: "Node"
    truth: "Node"


@dataclass(frozen=True)
class OverEvent:
    """One of `REDUCTIONS` over all the objects of an event that `value` describes."""

    operation: str
    value: "Node"


@dataclass(frozen=True)
class NearestDistance:
    """dR from each jet at `direction` to the nearest of the event's objects at `others`."""

    direction: tuple["Node", "Node"]
    others: tuple["Node", "Node"]


Node = Number | Branch | Call | OfJet | RecoElseTruth | OverEvent | NearestDistance

REDUCTIONS = ("max", "min", "sum", "count", "any", "all")


def walk(node: Node, other_objects: bool = True) -> Iterator[Node]:
    """The node and all below it. The parts that run over `other_objects` can be left out."""
    yield node
    below: tuple[Node, ...] = ()
    match node:
        case Call(_, arguments):
            below = arguments
        case OfJet(_, value):
            below = (value,)
        case RecoElseTruth(reco, truth):
            below = (reco, truth)
        case OverEvent(_, value) if other_objects:
            below = (value,)
        case NearestDistance(direction, others):
            below = direction + others if other_objects else direction
    for part in below:
        yield from walk(part, other_objects)


def branches_in(*nodes: Node | None, other_objects: bool = True) -> list[Branch]:
    """The distinct branches that the nodes use, in order."""
    parts = (part for node in nodes if node is not None for part in walk(node, other_objects))
    return list(dict.fromkeys(part for part in parts if isinstance(part, Branch)))


def as_condition(values: Values) -> NDArray[np.bool_]:
    """Values as a condition: zero and NaN are false."""
    return values if values.dtype == np.bool_ else np.asarray((values != 0) & (values == values))


def _bitwise(operation: np.ufunc, left: Values, right: Values) -> Any:
    if (left.dtype == np.bool_) != (right.dtype == np.bool_):
        raise JetcalError("& and | cannot join a condition and a number; use && or ||")
    if left.dtype == np.bool_:
        return operation(left, right)
    bits = operation(left.astype(np.int64), right.astype(np.int64))
    return np.where(np.isfinite(left) & np.isfinite(right), bits, np.nan)


def _in_double(operation: np.ufunc) -> tuple[int, Callable[..., Any]]:
    # Stored types would wrap around (unsigned, narrow) or round (float32).
    return operation.nin, partial(operation, dtype=np.float64)


# Name -> (number of arguments, implementation).
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{
        name: _in_double(getattr(np, name))
        for name in (
            *("abs", "sqrt", "exp", "log", "log10", "floor", "ceil", "hypot"),
            *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
            *("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh", "pow"),
        )
    },
    "min": _in_double(np.minimum),
    "max": _in_double(np.maximum),
    "isfinite": (1, np.isfinite),
    "where": (3, lambda test, yes, no: np.where(as_condition(test), yes, no)),
}
COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: function for name, (_, function) in FUNCTIONS.items()},
    **COMPARISONS,
    "+": _in_double(np.add)[1],
    "-": _in_double(np.subtract)[1],
    "*": _in_double(np.multiply)[1],
    "/": _in_double(np.divide)[1],
    "//": _in_double(np.floor_divide)[1],
    "%": _in_double(np.remainder)[1],
    "negative": _in_double(np.negative)[1],
    "&": partial(_bitwise, np.bitwise_and),
    "|": partial(_bitwise, np.bitwise_or),
    "and": lambda left, right: as_condition(left) & as_condition(right),
    "or": lambda left, right: as_condition(left) | as_condition(right),
    "not": lambda value: ~as_condition(value),
}


def apply_operation(operation: str, arguments: Sequence[Values]) -> Values:
    """Apply an operation. What is undefined comes out non-finite, for the cut flow to count."""
    with np.errstate(all="ignore"):
        return np.asarray(_OPERATIONS[operation](*arguments))


def conjuncts(node: Node) -> list[Node]:
    """The conditions that must all hold for `node` to hold."""
    if isinstance(node, Call) and (
        node.operation == "and" or (node.operation == "&" and _is_condition(node))
    ):
        return [part for argument in node.arguments for part in conjuncts(argument)]
    return [node]


def _is_condition(node: Node) -> bool:
    if not isinstance(node, Call):
        return False
    if node.operation in ("&", "|"):
        return all(_is_condition(argument) for argument in node.arguments)
    return node.operation in (*COMPARISONS, "and", "or", "not", "isfinite")
