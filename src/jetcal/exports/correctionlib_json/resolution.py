"""The resolution, its scale factor and the uncertainty sources as corrections."""

from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.calibration.resolution import JetResolution, RegionResolution
from jetcal.exports.correctionlib_json import nodes
from jetcal.exports.cubic_pieces import HIGHEST_RECO, LOWEST_RECO
from jetcal.exports.eta_bins import bin_middles
from jetcal.exports.request import ExportRequest
from jetcal.exports.uncertainty import UncertaintyTable

# x is the calibrated value, y pileup and z eta. The four terms are linear in eta from [9] on.
_WIDTH = "sqrt(({0}+{1}*y)/(x*x)+{2}*pow(x,[8])+{3})"
_TERMS = [f"([{2 * k}]+[{2 * k + 1}]*(z-[9]))" for k in range(4)]
_LINE = "[0]+[1]*(x-[2])"


def _region_node(fit: RegionResolution, resolution: JetResolution) -> nodes.Node:
    eta, terms = np.array(fit.eta), np.array(fit.terms)
    if len(eta) == 1:
        eta, terms = np.append(eta, eta + 1), np.tile(terms, (2, 1))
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
    chain, reco = request.chain, request.reco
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
    x, rows = table.x.tolist(), []
    for row in values:
        lines = zip(row, np.diff(row) / np.diff(table.x), x, strict=False)
        leaves = [nodes.formula_reference(0, [float(f"{v:.6g}") for v in line]) for line in lines]
        rows.append(nodes.binning(reco, x, leaves))
    return nodes.clipped(reco, x[0], x[-1], nodes.binning("JetEta", table.eta_edges, rows))


def source_corrections(request: ExportRequest, table: UncertaintyTable) -> list[dict[str, Any]]:
    reco = request.reco
    return [
        nodes.correction(
            request.official.at(source),
            f"Uncertainty source {source}: an unsigned fraction, at the corrected {reco}",
            ["JetEta", reco],
            _table_node(table, values, reco),
            [nodes.formula(_LINE, reco)],
        )
        for source, values in table.sources.items()
    ]


def scale_factor_correction(request: ExportRequest, table: UncertaintyTable) -> dict[str, Any]:
    """coffea loads a resolution only together with a scale factor."""
    chain, jets, errors = request.chain, 8, []
    for eta in bin_middles(table.eta_edges):
        variables = chain.typical_variables(table.x, eta, jets)
        width, error = chain.resolution_and_error(np.repeat(table.x, jets), variables)
        errors.append(np.nan_to_num(error / width).reshape(-1, jets).mean(axis=1))
    factors = {"nom": 1.0} | {
        key: _table_node(table, (1 + np.array(errors)) ** sign, request.reco)
        for key, sign in (("up", 1), ("down", -1))
    }
    data = {
        "nodetype": "category",
        "input": "systematic",
        "content": [{"key": k, "value": v} for k, v in factors.items()],
    }
    description = "1, as no data were used. up and down are the error of the resolution fit"
    inputs, formulas = ["JetEta", request.reco, "systematic"], [nodes.formula(_LINE, request.reco)]
    return nodes.correction(request.official.at("ScaleFactor"), description, inputs, data, formulas)
