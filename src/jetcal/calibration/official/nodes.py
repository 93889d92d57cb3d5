"""The nodes of correctionlib's schema 2."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jetcal.base.choices import FLAVOUR, FLAVOUR_GROUPS
from jetcal.base.errors import JetcalError
from jetcal.base.file_header import spell_infinities
from jetcal.response.regions import Regions

Node = Any

# correctionlib parses and evaluates a formula by recursion, and crashes if its stack runs out.
MOST_BRACKETS_DEEP = 100
MOST_OPERATORS = 2000
MOST_NODES_DEEP = 100

# correctionlib may misread the last digit of a number. An edge that has to lie just past a value is
# therefore moved by this fraction, and not only to the next float.
EDGE_MARGIN = 1e-12
_KEYS_WITH_NODES = ("content", "rule", "flow", "default", "value")


def check_formula(expression: str) -> None:
    if sum(map(expression.count, "+-*/^<>=&|!")) > MOST_OPERATORS:
        raise JetcalError(f"a formula has more operators than the limit of {MOST_OPERATORS:,}")
    steps = (1 if bracket == "(" else -1 for bracket in re.findall("[()]", expression))
    if max(itertools.accumulate(steps), default=0) > MOST_BRACKETS_DEEP:
        raise JetcalError(f"a formula nests brackets deeper than the limit of {MOST_BRACKETS_DEEP}")


def check_correction(correction: Mapping[str, Any]) -> None:
    """Refuse what would crash correctionlib. It reports other flaws itself."""
    formulas = correction.get("generic_formulas") or []
    needed = [parameter_count(each["expression"]) for each in formulas]
    level = [*formulas, correction["data"]]
    for _ in range(MOST_NODES_DEEP):
        level = [node for node in level if isinstance(node, dict)]
        for node in level:
            if "expression" in node:
                check_formula(node["expression"])
            is_reference = node.get("nodetype") == "formularef" and node["index"] < len(needed)
            if is_reference and len(node["parameters"]) < needed[node["index"]]:
                raise JetcalError(f"{correction['name']} gives a formula too few parameters")
        parts = (node.get(key) for node in level for key in _KEYS_WITH_NODES)
        level = [each for part in parts for each in (part if isinstance(part, list) else [part])]
    if any(isinstance(node, dict) for node in level):
        raise JetcalError(
            f"{correction['name']} is nested deeper than the limit of {MOST_NODES_DEEP}"
        )


def parameter_count(expression: str) -> int:
    return max(map(int, re.findall(r"\[\s*(\d{1,9})\s*\]", expression)), default=-1) + 1


def formula(expression: str, *variables: str, parameters: Sequence[float] = ()) -> Node:
    node = {"nodetype": "formula", "expression": expression, "parser": "TFormula"}
    return {**node, "variables": variables, **({"parameters": parameters} if parameters else {})}


def formula_reference(index: int, parameters: Sequence[float]) -> Node:
    return {"nodetype": "formularef", "index": index, "parameters": parameters}


def transform(variable: str, rule: Node, content: Node) -> Node:
    return {"nodetype": "transform", "input": variable, "rule": rule, "content": content}


def clipped(variable: str, low: float, high: float, content: Node) -> Node:
    """A clamping binning picks the outer bin, but would let that bin's formula run on."""
    return transform(
        variable, formula("min(max(x,[0]),[1])", variable, parameters=(low, high)), content
    )


def absolute(variable: str, content: Node) -> Node:
    return transform(variable, formula("abs(x)", variable), content)


def binning(
    variable: str, edges: Sequence[float], content: Sequence[Node], flow: Node = "clamp"
) -> Node:
    node = {"nodetype": "binning", "input": variable, "edges": spell_infinities(list(edges))}
    return {**node, "content": content, "flow": flow}


def compound(
    name: str, description: str, reco: str, inputs: Sequence[str], stack: Sequence[dict[str, Any]]
) -> dict[str, Any]:
    """Applies `stack` in turn. It takes `inputs`, and then any others that those need."""
    types = dict.fromkeys(inputs, "real")
    types |= {item["name"]: item["type"] for each in stack for item in each["inputs"]}
    return {
        "name": name,
        "description": description,
        "inputs": [{"name": key, "type": kind} for key, kind in types.items()],
        "output": {"name": "correction", "type": "real"},
        "inputs_update": [reco],
        "input_op": "*",
        "output_op": "*",
        "stack": [each["name"] for each in stack],
    }


def correction(
    name: str,
    description: str,
    inputs: Sequence[str],
    data: Node,
    formulas: Sequence[Node] = (),
    kinds: Mapping[str, str] = {},
) -> dict[str, Any]:
    """An input is a real number unless `kinds` says otherwise."""
    types = [{"name": key, "type": kinds.get(key, "real")} for key in inputs]
    head = {"name": name, "description": description, "version": 1, "inputs": types}
    output = {"name": "correction", "type": "real"}
    return {**head, "output": output, "generic_formulas": formulas or None, "data": data}


def by_region(
    regions: Regions,
    nodes: Sequence[Node],
    input_of: Callable[[str], str],
    outside: Node = 1.0,
    keep_sign: bool = False,
) -> Node:
    """Choose among `nodes`, one for each region. With `keep_sign` they see the signed eta."""
    for name, edges in reversed(list(zip(regions.names, regions.edges, strict=True))):
        size = len(edges) - 1
        variable = input_of(name)
        groups = [nodes[k : k + size] for k in range(0, len(nodes), size)]
        if name == FLAVOUR and regions.flavours:
            nodes = [
                _by_flavour(variable, dict(zip(regions.flavours, g, strict=True)), outside)
                for g in groups
            ]
        elif name == "abseta" and keep_sign:
            nodes = [_mirrored_binning(variable, edges, group, outside) for group in groups]
        else:
            nodes = [binning(variable, edges, group, outside) for group in groups]
            nodes = [absolute(variable, node) for node in nodes] if name == "abseta" else nodes
    return nodes[0]


def _by_flavour(variable: str, groups: Mapping[str, Node], outside: Node) -> Node:
    starts = {FLAVOUR_GROUPS[name][0] - 0.5: node for name, node in groups.items()}
    edges = sorted({*starts, *(FLAVOUR_GROUPS[name][-1] + 0.5 for name in groups)})
    return absolute(
        variable,
        binning(variable, edges, [starts.get(edge, outside) for edge in edges[:-1]], outside),
    )


def _mirrored_binning(
    variable: str, edges: Sequence[float], nodes: Sequence[Node], outside: Node
) -> Node:
    negative = [-edge * (1 - EDGE_MARGIN) for edge in reversed(edges)]
    if edges[0] == 0:
        return binning(variable, [*negative[:-1], *edges], [*nodes[::-1], *nodes], outside)
    return binning(variable, [*negative, *edges], [*nodes[::-1], outside, *nodes], outside)
