"""correctionlib's JSON, schema 2."""

import gzip
import json
from pathlib import Path
from typing import Any

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.base.file_header import spell_infinities
from jetcal.base.files import atomic_path
from jetcal.base.version import __version__
from jetcal.calibration.chain import Chain
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.exports.cubic_pieces import FORMULA, Pieces, comparison_scale, cubic_pieces
from jetcal.exports.target import ExportTarget

TOLERANCE = 1e-6

_INPUT_NAMES = {"eta": "JetEta", "abseta": "JetEta", "phi": "JetPhi", "rho": "Rho", "npv": "NPV"}


def _input_name(variable: str) -> str:
    return _INPUT_NAMES.get(variable, variable)


def _formula(expression: str, variable: str, *parameters: float) -> dict[str, Any]:
    node = {"nodetype": "formula", "expression": expression, "parser": "TFormula"}
    return {**node, "variables": [variable], **({"parameters": parameters} if parameters else {})}


def _transform(variable: str, rule: Any, content: Any) -> dict[str, Any]:
    return {"nodetype": "transform", "input": variable, "rule": rule, "content": content}


def _binning(variable: str, edges: Any, content: Any, flow: Any) -> dict[str, Any]:
    return {
        "nodetype": "binning",
        "input": variable,
        "edges": edges,
        "content": content,
        "flow": flow,
    }


def _region_node(pieces: Pieces, reco: str) -> dict[str, Any]:
    knots = pieces.knots.tolist()
    cubics = [
        {"nodetype": "formularef", "index": 0, "parameters": [z, y, *higher]}
        for y, (z, *higher) in zip(knots, pieces.terms.tolist(), strict=False)
    ]
    # A clamping binning picks the outer piece but would let its cubic run on.
    clip = _formula("min(max(x,[0]),[1])", reco, knots[0], knots[-1])
    return _transform(reco, clip, _binning(reco, knots, cubics, "clamp"))


def _nest(step: BinnedStep, nodes: list[dict[str, Any]]) -> dict[str, Any]:
    regions = step.served_regions
    for name, edges in reversed(list(zip(regions.names, regions.edges, strict=True))):
        size, variable = len(edges) - 1, _input_name(name)
        starts = range(0, len(nodes), size)
        nodes = [
            _binning(variable, spell_infinities(edges), nodes[k : k + size], 1.0) for k in starts
        ]
        if name == "abseta":
            nodes = [_transform(variable, _formula("abs(x)", variable), node) for node in nodes]
    return nodes[0]


def _inside(low: float, high: float) -> float:
    """A value well inside a bin, whose ends may be infinite."""
    if np.isfinite([low, high]).all():
        return (low + high) / 2
    if np.isfinite(low):
        return low + abs(low) + 1
    return high - abs(high) - 1 if np.isfinite(high) else 0.0


def _check(
    path: Path, name: str, step: BinnedStep, tables: list[Pieces], inputs: list[str]
) -> None:
    import correctionlib

    # Not from_file, which insists on certain suffixes.
    content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    correction = correctionlib.CorrectionSet.from_string(content.decode())[name]
    for region, pieces in enumerate(tables):
        reco = pieces.probes()
        values: dict[str, Any] = {"JetEta": 0.0, inputs[1]: reco}
        bounds = step.served_regions.bounds(region)
        variables = {key: np.full(len(reco), _inside(*ends)) for key, ends in bounds.items()}
        for key, column in variables.items():
            values[_input_name(key)] = -column if key == "abseta" else column
        wanted = step.calibrate(reco, variables, np.empty(len(reco)))
        found = reco * np.asarray(correction.evaluate(*(values[key] for key in inputs)))
        worst = np.max(np.abs(found - wanted) / comparison_scale(reco, wanted))
        if not worst <= TOLERANCE:
            raise JetcalError(f"the export reads back {worst:.2g} off, so it was not kept")


def write(chain: Chain, target: ExportTarget) -> list[str]:
    """Write plain JSON, or gzip for a name in .gz, and keep it only if it reads back right."""
    step, path, name, reco = chain.last, target.path, target.name, target.reco
    binned = [_input_name(variable) for variable in step.regions.names]
    inputs = ["JetEta", reco, *(variable for variable in binned if variable != "JetEta")]
    if len(set(binned)) < len(binned) or len(set(inputs)) < len(inputs):
        raise JetcalError(
            f"two of the variables {', '.join(step.regions.names)} and the reco value "
            "would be the same correctionlib input"
        )
    tables = [cubic_pieces(part.curve, TOLERANCE / 5) for part in step.parts]
    description = (
        f"Factor on the raw {reco} that calibrates the {step.estimator.name} "
        f"({step.method} numerical inversion, jetcal {__version__})"
    )
    correction = {
        "name": name,
        "description": description,
        "version": 1,
        "inputs": [{"name": variable, "type": "real"} for variable in inputs],
        "output": {"name": "correction", "type": "real"},
        "generic_formulas": [_formula(FORMULA, reco)],
        "data": _nest(step, [_region_node(pieces, reco) for pieces in tables]),
    }
    content = json.dumps({"schema_version": 2, "corrections": [correction]}).encode()
    with atomic_path(path) as scratch:
        scratch.write_bytes(
            gzip.compress(content, 6, mtime=0) if scratch.suffix == ".gz" else content
        )
        _check(scratch, name, step, tables, inputs)
    return []
