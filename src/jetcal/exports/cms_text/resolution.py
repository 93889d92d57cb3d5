"""PtResolution and Uncertainty."""

import itertools
import math

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.calibration.chain import Chain
from jetcal.calibration.curve import subdivided
from jetcal.calibration.resolution import JetResolution, term_shapes
from jetcal.exports.cms_text.rows import refuse_other_variables, row, variables_at
from jetcal.exports.cubic_pieces import HIGHEST_RECO, LOWEST_RECO
from jetcal.exports.eta_bins import all_eta, bin_middles, signed_edges
from jetcal.exports.names import RESOLUTION
from jetcal.exports.options import TOTAL
from jetcal.exports.request import ExportRequest
from jetcal.exports.uncertainty import uncertainty_table
from jetcal.response.regions import value_inside

_FORMULA = "sqrt([0]*abs([0])/(x*x)+[1]*[1]*pow(x,[3])+[2]*[2])"
# Outside all bins a reader returns a resolution of 100%, so the outer ones are stretched.
_ANY_RHO = 1e6
_RHO_BINS, _BINS_PER_NODE = 40, 2


def _bins(chain: Chain, resolution: JetResolution) -> tuple[list[float], list[float]]:
    """The edges in eta and in rho. A smooth variable's range ends at the outermost inner edges."""
    regions = chain.last.regions.opened()
    by = {chain.meaning_of(name): edges for name, edges in regions.as_dict().items()}
    eta = [signed_edges(by[name], name == "abseta") for name in ("eta", "abseta") if name in by]
    if len(nodes := np.array(resolution.regions[0].eta)) > 1:
        eta.append(
            signed_edges(subdivided(nodes, _BINS_PER_NODE).round(4), resolution.eta == "abseta")
        )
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
    (eta_edges, rho_edges), regions = _bins(chain, resolution), chain.last.regions.opened()
    lines = [f"{{2 JetEta Rho 1 {request.reco} {_FORMULA} Resolution}}\n"]
    steps: list[list[float]] = []
    lowest = np.array([np.median([part.fit.curve.x_range[0] for part in chain.last.parts])])
    for eta_bin, eta in zip(itertools.pairwise(eta_edges), bin_middles(eta_edges), strict=True):
        steps.append([])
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
            steps[-1].append(
                np.log(
                    term_shapes(np.abs(lowest), 0, fit.power) @ [noise, 0, stochastic, constant]
                )[0]
                / 2
            )
    smooth = [axis for axis, name in enumerate((resolution.eta, resolution.pileup)) if name]
    if jumps := [np.abs(np.diff(steps, axis=axis)).max(initial=0) / 2 for axis in smooth]:
        request.notes.append(
            f"the resolution is smooth in {' and '.join(resolution.variables)}, and is written in "
            f"bins, which changes it by up to {sum(jumps):.1%} of itself"
        )
    return "".join(lines)


def write_uncertainty(request: ExportRequest, with_sources: bool) -> str:
    """The total, or every source under its name. Readers differ on the order of up and down."""
    table, lines = uncertainty_table(request), []
    kind = "JECSource" if with_sources else "Uncertainty"
    for name, values in table.sources.items():
        if with_sources or name == TOTAL:
            lines += [f"[{name}]\n"] if with_sources else []
            lines.append(f'{{1 JetEta 1 {request.reco} "" Correction {kind}}}\n')
            for bins, own in zip(itertools.pairwise(table.eta_edges), values, strict=True):
                lines.append(row(bins, np.column_stack([table.x, own, own]).ravel().tolist()))
    return "".join(lines)
