"""PtResolution, its scale factor, and Uncertainty."""

import itertools
import math
from functools import partial

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.calibration.chain import Chain
from jetcal.calibration.official.names import RESOLUTION, UNCERTAINTY, UNCERTAINTY_SOURCES
from jetcal.calibration.resolution import JetResolution
from jetcal.exports.cms_text.rows import refuse_other_variables, row
from jetcal.exports.cubic_pieces import HIGHEST_RECO, LOWEST_RECO
from jetcal.exports.eta_bins import (
    all_eta,
    bin_middles,
    edges_at_equal_change,
    signed_edges,
    variables_at,
)
from jetcal.exports.request import ExportRequest
from jetcal.exports.uncertainty import UncertaintyTable, resolution_errors
from jetcal.response.regions import value_inside

_FORMULA = "sqrt([0]*abs([0])/(x*x)+[1]*[1]*pow(x,[3])+[2]*[2])"
# Outside all bins a reader returns a resolution of 100%, so the outer ones are stretched.
_ANY_RHO = 1e6
_RHO_BINS = 40
_CHANGE_PER_ETA_BIN = 0.01
_MOST_ETA_BINS = 300


def _log_widths(chain: Chain, resolution: JetResolution, eta: Floats) -> Floats:
    """At both ends of the fitted range, in middling pileup."""
    variables = variables_at(chain, len(eta), eta=eta, rho=resolution.most_pileup / 2)
    ends = np.median([part.fit.curve.x_range for part in chain.last.parts], axis=0)
    region = chain.last.regions.opened().locate(variables, len(eta))
    return np.log(
        [resolution.width_and_error(np.full(len(eta), x), variables, region)[0] for x in ends]
    )


def _bins(chain: Chain, resolution: JetResolution) -> tuple[list[float], list[float]]:
    """The edges in eta and in rho. A smooth variable's range ends at the outermost inner edges."""
    regions = chain.last.regions.opened()
    by = {chain.meaning_of(name): edges for name, edges in regions.as_dict().items()}
    eta = [signed_edges(by[name], name == "abseta") for name in ("eta", "abseta") if name in by]
    if len(nodes := np.array(resolution.regions[0].eta)) > 1:
        ends = signed_edges(nodes, resolution.eta == "abseta")
        widths = partial(_log_widths, chain, resolution)
        eta.append(edges_at_equal_change(widths, ends, _CHANGE_PER_ETA_BIN, _MOST_ETA_BINS))
    rho = by.get("rho", [])[1:-1]
    if resolution.pileup:  # Equal steps in √rho change the noise about equally.
        rho = (resolution.most_pileup * np.linspace(0, 1, _RHO_BINS + 1) ** 2).round(3).tolist()
    return all_eta(*eta), sorted({-_ANY_RHO, *rho, _ANY_RHO})


def write_resolution(request: ExportRequest) -> str:
    chain = request.chain
    if (resolution := chain.resolution) is None:
        raise JetcalError("this calibration holds no resolution; derive it again")
    refuse_other_variables(chain, chain.resolution_variables, ("eta", "abseta", "rho"), RESOLUTION)
    request.notes.extend(resolution.warnings())
    eta_edges, rho_edges = _bins(chain, resolution)
    regions = chain.last.regions.opened()
    lines = [f"{{2 JetEta Rho 1 {request.reco} {_FORMULA} Resolution}}\n"]
    for eta_bin, eta in zip(itertools.pairwise(eta_edges), bin_middles(eta_edges), strict=True):
        for low, high in itertools.pairwise(rho_edges):
            rho = value_inside(
                low if low > -_ANY_RHO else -math.inf, high if high < _ANY_RHO else math.inf
            )
            variables = variables_at(chain, 1, eta=eta, rho=rho)
            fit = resolution.regions[regions.locate(variables, 1)[0]]
            own_eta = variables[resolution.eta] if resolution.eta else np.zeros(1)
            noise, pileup, stochastic, constant = fit.terms_at(own_eta)[0]
            noise += pileup * np.clip(rho, 0, resolution.most_pileup)
            terms = np.sqrt([noise, stochastic, constant])
            lines.append(row((*eta_bin, low, high), (LOWEST_RECO, HIGHEST_RECO, *terms, fit.power)))
    return "".join(lines)


def write_scale_factor(request: ExportRequest, table: UncertaintyTable) -> str:
    """1, varied by the resolution's error. The format has no place for its dependence on pT."""
    errors = resolution_errors(request.chain, table)
    lines = ["{1 JetEta 0 None ScaleFactor}\n"]
    for bins, up in zip(
        itertools.pairwise(table.eta_edges), 1 + np.median(errors, axis=1), strict=True
    ):
        lines.append(row(bins, (1, 1 / up, up)))
    return "".join(lines)


def write_uncertainty(request: ExportRequest, table: UncertaintyTable, content: str) -> str:
    """One source, or every one under its name. Readers differ on the order of up and down."""
    with_sources = content == UNCERTAINTY_SOURCES
    asked = table.source_for(content)
    kind = "JECSource" if with_sources else UNCERTAINTY
    lines = []
    for name, values in table.sources.items():
        if with_sources or name == asked:
            lines += [f"[{name}]\n"] if with_sources else []
            lines.append(f'{{1 JetEta 1 {request.reco} "" Correction {kind}}}\n')
            for bins, own in zip(itertools.pairwise(table.eta_edges), values, strict=True):
                lines.append(row(bins, np.column_stack([table.x, own, own]).ravel().tolist()))
    return "".join(lines)
