"""Uncertainty sources, as fractions of the calibrated value by eta and by that value."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.calibration.chain import Chain
from jetcal.calibration.official.names import (
    NON_CLOSURE,
    STATISTICAL,
    TOTAL,
    UNCERTAINTY,
    UNCERTAINTY_SOURCES,
)
from jetcal.calibration.steps.step import apply_steps
from jetcal.exports.eta_bins import (
    all_eta,
    bin_middles,
    binned_eta_edges,
    signed_edges,
    smooth_eta_knots,
)
from jetcal.exports.request import ExportRequest
from jetcal.response.distributions import ratio

_KNOTS_PER_DECADE = 10
_JETS = 24
# The table reaches this factor beyond the fitted range, where the band keeps growing.
_REACH = 2.0
# A smooth dependence on eta gets up to this many bins, which follow its knots. Beyond them the
# band grows, in bins of the second number out to the third, where no detector reaches.
_SMOOTH_ETA_BINS = 120
_OUTER_ETA_BIN = 0.2
_WIDEST_ETA = 6.0


@dataclass(frozen=True)
class UncertaintyTable:
    """Each source has a row for each bin in eta, and is linear between the values `x`."""

    eta_edges: list[float]
    x: Floats
    sources: dict[str, Floats]

    def source_for(self, content: str) -> str:
        """The one that a name asks for."""
        source = TOTAL if content in (UNCERTAINTY, UNCERTAINTY_SOURCES) else content
        if source not in self.sources:
            raise JetcalError(f"there is no {source} among the sources {', '.join(self.sources)}")
        return source


def _rms_over_jets(values: Floats, knots: int) -> Floats:
    """NaN where the calibration leaves all the jets raw."""
    squares = values.reshape(knots, -1) ** 2
    return np.sqrt(
        ratio(np.nansum(squares, axis=1), np.isfinite(squares).sum(axis=1).astype(float))
    )


def _eta_edges(chains: Sequence[Chain]) -> list[float]:
    lists = [binned_eta_edges(chain) for chain in chains]
    if knots := sorted(knot for chain in chains for knot in smooth_eta_knots(chain)):
        inner = np.quantile(knots, np.linspace(0, 1, min(len(knots), _SMOOTH_ETA_BINS + 1)))
        steps = np.arange(_OUTER_ETA_BIN, 2 * _WIDEST_ETA, _OUTER_ETA_BIN)
        outer = np.concatenate([knots[0] - steps, knots[-1] + steps])
        lists.append(np.append(inner, outer[np.abs(outer) < _WIDEST_ETA]).round(3).tolist())
    if left := chains[0].non_closure:
        lists.append(signed_edges(left.eta_edges[1:-1], left.is_absolute))
    return all_eta(*lists)


def sources_at(
    chain: Chain, others: Mapping[str, Chain], x: Floats, eta: float, jets: int = _JETS
) -> dict[str, Floats]:
    """Any other variable is averaged in quadrature, over so many typical `jets`.

    Where the calibration leaves jets raw it knows nothing of them, and the sources are zero.
    """
    truth = np.repeat(x, jets)
    variables = chain.typical_variables(x, eta, jets)
    raw = truth * chain.response(truth, variables)
    found = {STATISTICAL: _rms_over_jets(chain.error(raw, variables) / truth, len(x))}
    is_calibrated = np.isfinite(found[STATISTICAL])
    if chain.non_closure:
        found[NON_CLOSURE] = chain.non_closure(eta, x)
    own = apply_steps(chain.steps, raw, variables)
    for name, other in others.items():
        theirs = apply_steps(other.steps, raw, other.typical_variables(x, eta, jets) | variables)
        found[name] = _rms_over_jets((theirs - own) / truth, len(x))
    found = {name: np.nan_to_num(values) * is_calibrated for name, values in found.items()}
    return found | {TOTAL: np.linalg.norm(list(found.values()), axis=0)}


def uncertainty_table(request: ExportRequest) -> UncertaintyTable:
    chain = request.chain
    others = request.differences
    ranges = np.array(
        [part.fit.points.x[[0, -1]] for part in chain.last.parts if len(part.fit.points)]
    )
    low = ranges.min() / _REACH
    high = ranges.max() * _REACH
    knots = np.geomspace(low, high, math.ceil(_KNOTS_PER_DECADE * math.log10(high / low)) + 1)
    x = np.array([float(f"{knot:.4g}") for knot in knots])
    edges = _eta_edges([chain, *others.values()])
    rows = [sources_at(chain, others, x, eta) for eta in bin_middles(edges)]
    if chain.non_closure is None:
        request.notes.append(
            Finding(
                "export_incomplete",
                f"there is no source {NON_CLOSURE}: the calibration is from jetcal 1.0",
            )
        )
    return UncertaintyTable(
        edges, x, {name: np.array([row[name] for row in rows]) for name in rows[0]}
    )


def resolution_errors(chain: Chain, table: UncertaintyTable) -> Floats:
    """The error of the resolution as a fraction of itself, in the bins of the table."""
    jets = 8
    errors = []
    for eta in bin_middles(table.eta_edges):
        variables = chain.typical_variables(table.x, eta, jets)
        width, error = chain.resolution_and_error(np.repeat(table.x, jets), variables)
        errors.append(np.nan_to_num(error / width).reshape(-1, jets).mean(axis=1))
    return np.array(errors)
