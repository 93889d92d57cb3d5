"""The expressions that users write for branches and cuts.

They are parsed into small trees through a whitelist of operations, and never executed as code.
"""

import ast
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from jetcal.base.errors import JetcalError, suggest
from jetcal.config.input_options import check_limits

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
class Element:
    """``of[index]``: for each `index`, that one of the event's other objects, or else NaN."""

    of: Branch
    index: "Node"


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


Node = Number | Branch | Element | Call | OfJet | RecoElseTruth | OverEvent | NearestDistance

REDUCTIONS = ("max", "min", "sum", "count", "any", "all")


def walk(node: Node, other_objects: bool = True) -> Iterator[Node]:
    """The node and all below it. The parts that run over `other_objects` can be left out."""
    yield node
    below: tuple[Node, ...] = ()
    match node:
        case Call(_, arguments):
            below = arguments
        case Element(of, index):
            below = (of, index) if other_objects else (index,)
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


def factors(node: Node) -> list[Node]:
    """The parts whose product is `node`."""
    match node:
        case Call("*", (left, right)):
            return factors(left) + factors(right)
        case Call("/", (left, right)):
            return factors(left) + [Call("/", (Number(1.0), part)) for part in factors(right)]
    return [node]


def _is_condition(node: Node) -> bool:
    if not isinstance(node, Call):
        return False
    if node.operation in ("&", "|"):
        return all(_is_condition(argument) for argument in node.arguments)
    return node.operation in (*COMPARISONS, "and", "or", "not", "isfinite")


_WORD = r"[^\W\d]\w*(?:[.:]+\w+)*(?:\$(?=\s*\())?"
_TOKEN = re.compile(
    rf"""\s*(?: `(?P<quoted>[^`]+)`
      | (?P<number>0[xX][0-9a-fA-F]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?:[fF]\b)?
      | (?P<name>{_WORD}(?:\.?/{_WORD})*)
      | (?P<sign>&&|\|\||\*\*|//|[<>=!]=|\S) )""",
    re.VERBOSE,
)
_SPELLINGS = {"&&": "and", "||": "or", "!": "~"}
_SIGNS = {*"+-*/%<>&|~()[],", "**", "//", "<=", ">=", "==", "!=", *_SPELLINGS}
_HINTS = {
    "^": "write a power as **",
    "=": "compare with ==",
    "?": "write a ? b : c as where(a, b, c)",
}
_CONSTANTS = {"pi": math.pi, "true": 1.0, "false": 0.0, "True": 1.0, "False": 0.0}
_CONSTANTS |= {"M_PI": math.pi, "kTRUE": 1.0, "kFALSE": 0.0}
# ROOT, C++ and NumPy name the same functions in their own ways.
_NAMESPACE = re.compile(r"^((TMath|std|ROOT|VecOps)::|(np|numpy|math|ak)\.)+")
_SYNONYMS = {
    "fabs": "abs",
    "power": "pow",
    "minimum": "min",
    "maximum": "max",
    "finite": "isfinite",
}
_SYNONYMS |= {"length": "count", "num": "count", "ln": "log"}
_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "pow",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.And: "and",
    ast.Or: "or",
    ast.Not: "not",
    ast.Invert: "not",
    ast.USub: "negative",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}


def parse(text: str, is_branch: Callable[[str], bool], named: Mapping[str, Node] = {}) -> Node:
    """Parse `text`. A name in `named` stands for that node; any other is taken as a branch."""
    try:
        text = check_limits(text)
    except ValueError as error:
        raise JetcalError(str(error)) from None
    if not re.fullmatch(rf"[\d.]+|{_WORD}(?:/{_WORD})*", text) and is_branch(text):
        return Branch(text)  # On its own, even an odd name needs no quotes.
    try:
        return _Parser(text, is_branch, named).tree()
    except SyntaxError:
        raise JetcalError(f"cannot parse {text!r}: not a valid expression") from None
    except ValueError as error:
        raise JetcalError(f"cannot parse {text!r}: {error}") from None


class _Parser:
    """Swaps each name for a placeholder, so that Python's grammar can read the rest."""

    def __init__(self, text: str, is_branch: Callable[[str], bool], named: Mapping[str, Node]):
        self._is_branch = is_branch
        self._named = named
        self._names: dict[str, tuple[str, bool]] = {}
        self._source = " ".join(self._translate(token) for token in _TOKEN.finditer(text))

    def tree(self) -> Node:
        return self._convert(ast.parse(self._source, mode="eval").body)

    def _translate(self, token: re.Match[str]) -> str:
        if token["quoted"]:
            return self._placeholder(token["quoted"], quoted=True)
        if token["number"]:
            return token["number"]
        if name := token["name"]:
            pieces = name.split("/")
            if self._is_branch(name) and not all(map(self._is_branch, pieces)):
                pieces = [name]
            return " / ".join(
                piece if piece in ("and", "or", "not") else self._placeholder(piece, quoted=False)
                for piece in pieces
            )
        sign = token["sign"]
        if sign not in _SIGNS:
            raise ValueError(_HINTS.get(sign, f"{sign!r} is not allowed"))
        return _SPELLINGS.get(sign, sign)

    def _placeholder(self, name: str, *, quoted: bool) -> str:
        placeholder = f"n{len(self._names)}"
        self._names[placeholder] = (name, quoted)
        return placeholder

    def _convert(self, node: ast.expr) -> Node:
        match node:
            case ast.Constant(value=int() | float() as value):
                if value > 1e308:
                    raise ValueError("a number is too large")
                return Number(float(value))
            case ast.Name(id=placeholder):
                return self._name(*self._names[placeholder])
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self._convert(operand)
            case ast.UnaryOp(op=operator, operand=operand):
                return self._call(_OPERATORS[type(operator)], operand)
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
                return self._call(_OPERATORS[type(operator)], left, right)
            case ast.BoolOp(op=operator, values=values):
                return joined(_OPERATORS[type(operator)], [self._convert(v) for v in values])
            case ast.Compare():
                return self._comparison(node)
            case ast.Call(func=ast.Name(id=placeholder), args=arguments, keywords=[]):
                return self._function(self._names[placeholder][0], arguments)
            case ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=int() as index)):
                if index >= 2**31:
                    raise ValueError("an index is too large")
                return Branch(self._names[name][0], index)
            case ast.Subscript(value=ast.Name(id=name), slice=inner):
                position = self._convert(inner)
                if not branches_in(position):
                    raise ValueError("an index is a whole number from 0 up, or uses a branch")
                return Element(Branch(self._names[name][0]), position)
            case ast.Subscript():
                raise ValueError("only a branch can be indexed")
        raise ValueError("only arithmetic, comparisons and the documented functions are allowed")

    def _name(self, name: str, quoted: bool) -> Node:
        if not quoted and name in self._named:
            return self._named[name]
        if not quoted and name in _CONSTANTS and not self._is_branch(name):
            return Number(_CONSTANTS[name])
        return Branch(name)

    def _call(self, operation: str, *arguments: ast.expr) -> Node:
        return Call(operation, tuple(self._convert(argument) for argument in arguments))

    def _comparison(self, node: ast.Compare) -> Node:
        operands = [node.left, *node.comparators]
        for operand in operands:
            before = self._source[node.col_offset : operand.col_offset].rstrip()
            after = self._source[operand.end_col_offset : node.end_col_offset].lstrip()
            bitwise = isinstance(operand, ast.BinOp) and type(operand.op) in (ast.BitAnd, ast.BitOr)
            # C++ and Python read `a > 1 & b < 2` differently.
            if bitwise and not (before.endswith("(") and after.startswith(")")):
                raise ValueError("& or | beside a comparison needs brackets; or use && and ||")
        # A middle operand is used twice, so nested chains would double the tree at each level.
        for middle in operands[1:-1]:
            if any(isinstance(part, ast.Compare) for part in ast.walk(middle)):
                raise ValueError("the middle of a chain like a < b < c cannot hold a comparison")
        links = zip(node.ops, operands, operands[1:], strict=False)
        return joined("and", [self._call(_OPERATORS[type(op)], a, b) for op, a, b in links])

    def _function(self, written: str, arguments: list[ast.expr]) -> Node:
        if written.endswith(".size") and not arguments:
            return Branch(written.removesuffix(".size"), "count")
        name = _NAMESPACE.sub("", written).lower().removesuffix("$")
        name = _SYNONYMS.get(name, re.sub("^arc", "a", name))
        parts = [self._convert(argument) for argument in arguments]
        match name, parts:
            case "pi", []:
                return Number(math.pi)
            case "count", [Branch(branch, None)]:
                return Branch(branch, "count")
            case _, [value] if name in REDUCTIONS:
                if any(isinstance(part, RecoElseTruth) for part in walk(value)):
                    raise ValueError(f"{name} runs over one kind of jet; use reco_eta or truth_eta")
                return OverEvent(name, value)
            case "mindr", [eta, phi, other_eta, other_phi]:
                return NearestDistance((eta, phi), (other_eta, other_phi))
        counts = {**dict.fromkeys(REDUCTIONS, 1), "mindr": 4}
        counts |= {known: count for known, (count, _) in FUNCTIONS.items()}
        if name not in counts:
            raise ValueError(f"unknown function {written!r}{suggest(name, counts)}")
        if len(parts) != counts[name]:
            raise ValueError(f"{name} takes {counts[name]} argument(s), got {len(parts)}")
        return Call(name, tuple(parts))


def joined(operation: str, parts: Sequence[Node]) -> Node:
    return reduce(lambda left, right: Call(operation, (left, right)), parts)
