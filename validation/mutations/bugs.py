"""The bugs that can be planted: each changes one operator, number or call inside a function."""

import ast
import copy
import random
from dataclasses import dataclass
from pathlib import Path

# A < is not made a <=, which for measured values would nearly always change nothing.
_OPPOSITE_OPERATORS = [
    (ast.Add, ast.Sub),
    (ast.Mult, ast.Div),
    (ast.BitAnd, ast.BitOr),
    (ast.And, ast.Or),
    (ast.Lt, ast.Gt),
    (ast.LtE, ast.GtE),
    (ast.Eq, ast.NotEq),
    (ast.In, ast.NotIn),
    (ast.Is, ast.IsNot),
]
_OPPOSITE_NAMES = [("min", "max"), ("minimum", "maximum"), ("argmin", "argmax"), ("any", "all")]
_OPPOSITE = {
    one: other
    for pair in _OPPOSITE_OPERATORS + _OPPOSITE_NAMES
    for one, other in (pair, reversed(pair))
}


@dataclass(frozen=True)
class Bug:
    """`place` counts the nodes of the file's syntax tree, in the order of `ast.walk`."""

    path: Path
    line: int
    place: int
    before: str
    after: str

    def source(self):
        """The whole file, with the bug."""
        tree = ast.parse(self.path.read_text(encoding="utf-8"))
        target = list(ast.walk(tree))[self.place]

        class Planter(ast.NodeTransformer):
            def visit(self, node):
                return _changed(node) if node is target else self.generic_visit(node)

        return ast.unparse(Planter().visit(tree))


def _changed(node):
    """A wrong copy of the node, or None if it is of no kind that is changed."""
    wrong = copy.copy(node)
    match node:
        case ast.BinOp(op=op) | ast.BoolOp(op=op) | ast.AugAssign(op=op) if type(op) in _OPPOSITE:
            wrong.op = _OPPOSITE[type(op)]()
        case ast.Compare(ops=[op, *others]):
            wrong.ops = [_OPPOSITE[type(op)](), *others]
        case ast.UnaryOp(op=ast.Not() | ast.Invert() | ast.USub()):
            return node.operand
        case ast.Constant(value=bool(value)):
            wrong.value = not value
        case ast.Constant(value=int(value)):
            wrong.value = value + 1
        case ast.Constant(value=float(value)):
            wrong.value = 2 * value or 1.0
        case ast.Call(func=ast.Name(id=name)) if name in _OPPOSITE:
            wrong.func = ast.Name(_OPPOSITE[name])
        case ast.Call(func=ast.Attribute(attr=name)) if name in _OPPOSITE:
            wrong.func = ast.Attribute(node.func.value, _OPPOSITE[name])
        case ast.Call(func=ast.Name(id="abs") | ast.Attribute(attr="abs" | "sqrt"), args=[value]):
            return value
        case _:
            return None
    return wrong


def _nodes_that_run(tree):
    """Those in the bodies of functions, without annotations of types."""
    inside = set()
    annotations = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            inside.update(each for statement in node.body for each in ast.walk(statement))
        for field in ("annotation", "returns"):
            if annotation := getattr(node, field, None):
                annotations.update(ast.walk(annotation))
    return inside - annotations


def bugs_in(path):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    running = _nodes_that_run(tree)
    for place, node in enumerate(ast.walk(tree)):
        if node in running and (wrong := _changed(node)):
            yield Bug(path, node.lineno, place, ast.unparse(node), ast.unparse(wrong))


def draw_bugs(paths, count, seed):
    """Every possible bug is as likely as any other."""
    bugs = [bug for path in sorted(paths) for bug in bugs_in(path)]
    return random.Random(seed).sample(bugs, min(count, len(bugs)))
