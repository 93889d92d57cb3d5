"""The resolution, its scale factor and the uncertainty sources as corrections."""

from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.calibration.official import nodes
from jetcal.calibration.official.names import SCALE_FACTOR, SCALE_FACTOR_ERROR
from jetcal.calibration.resolution import JetResolution, RegionResolution
from jetcal.exports.cubic_pieces import HIGHEST_RECO, LOWEST_RECO
from jetcal.exports.request import ExportRequest
from jetcal.exports.uncertainty import UncertaintyTable, resolution_errors

# x is the calibrated value, y pileup and z eta. The four terms are linear in eta from [9] on.
_WIDTH = "sqrt(({0}+{1}*y)/(x*x)+{2}*pow(x,[8])+{3})"
_TERMS = [f"([{2 * k}]+[{2 * k + 1}]*(z-[9]))" for k in range(4)]
_LINE = "[0]+[1]*(x-[2])"


def _region_node(fit: RegionResolution, resolution: JetResolution) -> nodes.Node:
    eta = np.array(fit.eta)
    terms = np.array(fit.terms)
    if len(eta) == 1:
        eta = np.append(eta, eta + 1)
        terms = np.tile(terms, (2, 1))
    slopes = np.diff(terms, axis=0) / np.diff(eta)[:, None]
    lines = np.stack([terms[:-1], slopes], axis=-1).reshape(len(slopes), -1).tolist()
    leaves = [
        nodes.formula_reference(0, [*line, fit.power, start])
        for line, start in zip(lines, eta.tolist(), strict=False)
    ]
    node = nodes.clipped(
        "JetEta", float(eta[0]), float(eta[-1]), nodes.binning("JetEta", eta.tolist(), leaves)
    )
    return nodes.absolute("JetEta", node) if resolution.eta == "abseta" else node


def resolution_correction(request: ExportRequest, name: str, with_rho: bool) -> dict[str, Any]:
    """`with_rho` makes Rho an input, as in the official files, even if it has no effect.

    The outer `by` bins run on, since a resolution of 1 beyond them would be taken at its word.
    """
    chain = request.chain
    reco = request.reco
    if (resolution := chain.resolution) is None:
        raise JetcalError("this calibration holds no resolution; derive it again")
    request.notes.extend(resolution.warnings())
    pileup = request.input_name(resolution.pileup) if resolution.pileup else "JetEta"
    regions = chain.last.regions.opened()
    fits = [_region_node(fit, resolution) for fit in resolution.regions]
    if resolution.pileup:
        fits = [nodes.clipped(pileup, 0.0, resolution.most_pileup, node) for node in fits]
    own = [request.input_name(variable) for variable in chain.resolution_variables]
    data = nodes.by_region(
        regions, fits, request.input_name, fits[0], keep_sign=own.count("JetEta") > 1
    )
    inputs = list(dict.fromkeys(["JetEta", reco, *(["Rho"] if with_rho else []), *own]))
    width = nodes.formula(_WIDTH.format(*_TERMS), reco, pileup, "JetEta")
    description = (
        f"Width of calibrated / truth for the {chain.estimator.name}, at the corrected {reco}"
    )
    return nodes.correction(
        name, description, inputs, nodes.clipped(reco, LOWEST_RECO, HIGHEST_RECO, data), [width]
    )


def _table_node(table: UncertaintyTable, values: Floats, reco: str) -> nodes.Node:
    x = table.x.tolist()
    rows = []
    for row in values:
        lines = zip(row, np.diff(row) / np.diff(table.x), x, strict=False)
        leaves = [nodes.formula_reference(0, [float(f"{v:.6g}") for v in line]) for line in lines]
        rows.append(nodes.binning(reco, x, leaves))
    return nodes.clipped(reco, x[0], x[-1], nodes.binning("JetEta", table.eta_edges, rows))


def source_corrections(
    request: ExportRequest, table: UncertaintyTable
) -> dict[str, dict[str, Any]]:
    reco = request.reco
    return {
        source: nodes.correction(
            request.official.at(source),
            f"Uncertainty source {source}: an unsigned fraction, at the corrected {reco}",
            ["JetEta", reco],
            _table_node(table, values, reco),
            [nodes.formula(_LINE, reco)],
        )
        for source, values in table.sources.items()
    }


def scale_factor_error(request: ExportRequest, table: UncertaintyTable) -> dict[str, Any]:
    reco = request.reco
    return nodes.correction(
        request.official.at(SCALE_FACTOR_ERROR),
        "The error of the resolution fit, as a fraction of the resolution",
        ["JetEta", reco],
        _table_node(table, resolution_errors(request.chain, table), reco),
        [nodes.formula(_LINE, reco)],
    )


def scale_factor_corrections(
    request: ExportRequest, table: UncertaintyTable
) -> list[dict[str, Any]]:
    """Frameworks load a resolution only with a scale factor, and differ on its layout."""
    name = request.official.at(SCALE_FACTOR)
    inputs = ["JetEta", request.reco]
    if request.options.scale_factor == "pocketcoffea":
        nominal = nodes.correction(name, "1, as no data were used", inputs, 1.0)
        return [nominal, scale_factor_error(request, table)]
    up = 1 + resolution_errors(request.chain, table)
    factors = {
        "nom": 1.0,
        "up": _table_node(table, up, request.reco),
        "down": _table_node(table, 1 / up, request.reco),
    }
    content = [{"key": key, "value": node} for key, node in factors.items()]
    return [
        nodes.correction(
            name,
            "1, as no data were used. up and down are the error of the resolution fit",
            [*inputs, "systematic"],
            {"nodetype": "category", "input": "systematic", "content": content},
            [nodes.formula(_LINE, request.reco)],
            {"systematic": "string"},
        )
    ]
