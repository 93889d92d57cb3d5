"""Reading CMS's text format, by translating it for correctionlib.

A file has a header and a row for each bin::

    {2 JetEta JetPhi 1 JetPt [0]+[1]*log(x) Correction L2Relative}
    etaLow etaHigh phiLow phiHigh 4 ptLow ptHigh p0 p1

The header counts and names the binned variables, and then those of the formula, which calls them
x, y, z and t. A row has its bin, the count of what follows, a range to hold each of the formula's
variables in, and the parameters. Outside all bins the value is 1.
"""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.calibration.official import nodes
from jetcal.calibration.official.names import RECO_INPUTS, RESOLUTION

_LETTERS = "xyzt"
_SAME_NAMES = (
    "log log10 exp erf sqrt abs pow max min cos sin tan acos asin atan atan2 cosh sinh tanh"
)
_FUNCTIONS = {name: name for name in _SAME_NAMES.split()} | {"power": "pow", "fabs": "abs"}
_OPERATORS = (
    ast.Add,
    ast.Sub,
    ast.Mult,
    ast.Div,
    ast.Lt,
    ast.LtE,
    ast.Gt,
    ast.GtE,
    ast.Eq,
    ast.NotEq,
)
_HEADER = re.compile(r"(?:\s*(?:#.*|\[.*\])?\n){0,100}?[ \t]*\{\s*(\d\s[^{}\n]*)\}")


def is_cms_text(text: str) -> bool:
    return _HEADER.match(text) is not None


@dataclass(frozen=True)
class TextHeader:
    binned: list[str]
    variables: list[str]
    formula: str
    kind: str
    level: str

    @classmethod
    def of(cls, text: str) -> "TextHeader":
        found = _HEADER.match(text)
        words = found[1].split() if found else []
        try:
            binned = words[1 : 1 + int(words[0])]
            count, *rest = words[1 + len(binned) :]
            variables = rest[: int(count)]
            formula, *names = rest[len(variables) :]
            level = RESOLUTION if names[-1] == "Resolution" else names[-1]
        except (ValueError, IndexError):
            raise JetcalError("its first line is not the header of a CMS text file") from None
        return cls(binned, variables, formula, names[0], level)

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys([*self.binned, *self.variables]))


def _translated(node: ast.expr, variables: int) -> ast.expr:
    """correctionlib reads neither 1e-5 nor .5, and takes -x^2 for (-x)^2."""
    inner = partial(_translated, variables=variables)
    match node:
        case ast.Constant(int() | float() as value):
            return ast.Name(np.format_float_positional(value, trim="0"))
        case ast.List([ast.Constant(int() as index)]):
            return ast.Name(f"[{index + 2 * variables}]")
        case ast.Name(letter) if letter in tuple(_LETTERS[:variables]):
            first = 2 * _LETTERS.index(letter)
            return ast.Name(f"min(max({letter},[{first}]),[{first + 1}])")
        case ast.UnaryOp(ast.USub(), operand):
            return ast.BinOp(ast.Name("0"), ast.Sub(), inner(operand))
        case ast.UnaryOp(ast.UAdd(), operand):
            return inner(operand)
        case ast.BinOp(left, ast.Pow(), right):
            return ast.Call(ast.Name("pow"), [inner(left), inner(right)], [])
        case ast.BinOp(left, operator, right) if isinstance(operator, _OPERATORS):
            return ast.BinOp(inner(left), operator, inner(right))
        case ast.Compare(left, [comparison], [right]) if isinstance(comparison, _OPERATORS):
            return ast.Compare(inner(left), [comparison], [inner(right)])
        case ast.Call(ast.Name(name), arguments, []) if name.lower() in _FUNCTIONS:
            return ast.Call(ast.Name(_FUNCTIONS[name.lower()]), list(map(inner, arguments)), [])
    raise JetcalError(f"its formula has {ast.unparse(node):.40}, which jetcal cannot read")


def _formula(header: TextHeader) -> str:
    """With the ranges of the variables as its first parameters."""
    nodes.check_formula(header.formula)
    try:
        source = header.formula.strip('"').replace("TMath::", "").replace("^", "**")
        tree = _translated(ast.parse(source, mode="eval").body, len(header.variables))
        return ast.unparse(tree).replace(" ", "")
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise JetcalError(f"its formula {header.formula:.60} cannot be parsed") from None


def _rows(text: str, header: TextHeader) -> list[list[float]]:
    """Without their counts, and in single precision, as CMS and coffea read them."""
    edges = 2 * len(header.binned)
    parameters = nodes.parameter_count(header.formula)
    needed = edges + 1 + 2 * len(header.variables) + parameters
    rows = []
    headers = 0
    for number, line in enumerate(text.split("\n"), start=1):
        words = line.partition("#")[0].split()
        headers += line.lstrip().startswith("{")
        if headers > 1:
            raise JetcalError("it holds several sections; save the one that you want by itself")
        if not words or words[0].startswith(("{", "[")):
            continue
        try:
            with np.errstate(over="ignore"):
                values = np.array(words, np.float64).astype(np.float32)[:needed]
        except ValueError:
            values = np.empty(0, np.float32)
        if len(values) < needed or not np.isfinite(values).all():
            raise JetcalError(f"line {number} does not have the {needed} numbers of a row")
        rows.append(np.delete(values, edges).tolist())
    if not rows:
        raise JetcalError("it has no rows")
    return rows


def _binned(binned: Sequence[str], rows: list[list[float]]) -> nodes.Node:
    """Each row starts with its edges in the first of the `binned` variables."""
    if not binned:
        if len(rows) > 1:
            raise JetcalError("two rows have the same bin")
        return nodes.formula_reference(0, rows[0])
    bins: dict[tuple[float, float], list[list[float]]] = {}
    for low, high, *rest in rows:
        if low != high:
            bins.setdefault((low, high), []).append(rest)
    edges = [min(bins)[0]] if bins else [0.0]
    contents: list[nodes.Node] = []
    for (low, high), inside in sorted(bins.items()):
        if high < low or (contents and low == edges[-2]):
            raise JetcalError(f"its bins in {binned[0]} repeat or run backwards at {low:g}")
        if low < edges[-1]:  # Some official bins overlap. As in coffea, the later wins.
            edges[-1] = low
        elif low > edges[-1]:
            edges.append(low)
            contents.append(1.0)
        edges.append(high)
        contents.append(_binned(binned[1:], inside))
    edges[-1] += nodes.EDGE_MARGIN * max(abs(edges[-1]), 1)  # coffea includes the top edge.
    return nodes.binning(binned[0], edges, contents, flow=1.0) if contents else 1.0


def correction_from_text(text: str, name: str) -> dict[str, Any]:
    """A correction or a resolution, as correctionlib's JSON holds it."""
    header = TextHeader.of(text)
    if header.kind not in ("Correction", "Resolution") or header.formula in ('""', "None"):
        raise JetcalError(f"it holds the {header.kind} {header.level}, and no formula for a factor")
    if len(header.variables) > len(_LETTERS):
        raise JetcalError(f"its formula has more than {len(_LETTERS)} variables")
    formula = nodes.formula(_formula(header), *header.variables)
    inputs = header.inputs
    if not set(inputs) & set(RECO_INPUTS.values()):
        inputs.append(RECO_INPUTS["pt"])
    data = _binned(header.binned, _rows(text, header))
    return nodes.correction(name, f"{header.level}, from CMS text", inputs, data, [formula])
