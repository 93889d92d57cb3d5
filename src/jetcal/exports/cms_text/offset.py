"""L1FastJet: the offset step as a formula in rho, the raw value and the area, in bins of eta."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.chain import Chain
from jetcal.calibration.curve import subdivided
from jetcal.calibration.steps.offset import PILEUP_IN_JET, OffsetStep
from jetcal.exports.cms_text.rows import row
from jetcal.exports.cubic_pieces import to_single
from jetcal.exports.eta_bins import all_eta, bin_middles, smooth_eta_knots

# The offset per unit of rho × area is a polynomial of these degrees, in the logarithm of the raw
# value and in rho × area. Higher ones gain nothing, as single precision then limits the terms.
_RAW_DEGREE, _PILEUP_DEGREE = 5, 2
_BINS_PER_KNOT, _FIT_POINTS = 4, (40, 12)
# A polynomial cannot follow the step's long straight line too, so it is held from this factor
# beyond the pileup of the fit.
_PILEUP_REACH = 1.5
_LEAST_FACTOR, _LARGEST = 0.0001, 1e4


def _horner(variable: str, terms: Sequence[str]) -> str:
    return reduce(lambda higher, term: f"({term}+{variable}*{higher})", reversed(terms))


def _formula() -> str:
    """x is rho, y the raw value and z the area. [0] to [2] bring the variables near 1."""
    numbers = 3 + np.arange((_RAW_DEGREE + 1) * (_PILEUP_DEGREE + 1)).reshape(_RAW_DEGREE + 1, -1)
    pileup = "min(x*z,[2])"
    terms = [_horner(f"({pileup}/[2])", [f"[{k}]" for k in own]) for own in numbers]
    return f"max({_LEAST_FACTOR},1-{pileup}*{_horner('((log(y)-[0])*[1])', terms)}/y)"


def _design(reco: Floats, pileup: Floats, scales: Floats) -> Floats:
    """What each term takes off a jet."""
    held = np.clip(pileup, 0, scales[..., 2])
    along = (np.log(reco) - scales[..., 0]) * scales[..., 1]
    degrees = [_RAW_DEGREE, _PILEUP_DEGREE]
    return np.asarray(
        held[:, None] * np.polynomial.polynomial.polyvander2d(along, held / scales[..., 2], degrees)
    )


def _fitted_row(step: OffsetStep, eta: float, softest: float) -> Floats:
    """The clamps on the raw value, and the parameters of the formula.

    It is fitted where the jets were: from the value `softest` up.
    """
    surface, grid = step.fit.surface, step.fit.surface.grid
    most = min(grid.first.breaks[-1], _PILEUP_REACH * grid.first.breaks[-2])
    typical, pileup = (
        values.ravel()
        for values in np.meshgrid(
            np.geomspace(max(grid.start, softest), grid.stop, _FIT_POINTS[0]),
            np.linspace(0, most, _FIT_POINTS[1]),
        )
    )
    variables = {"eta": np.full(len(pileup), eta), "abseta": np.full(len(pileup), abs(eta))}
    region = np.zeros(len(pileup), np.int32)
    reco, clean = (
        surface(typical, variables | {PILEUP_IN_JET: p}, region)[0] for p in (pileup, 0 * pileup)
    )
    kept = reco > grid.start / 10
    low, high = reco[kept].min(), reco[kept].max()
    scales = np.array([np.log(low * high) / 2, 2 / np.log(high / low), most])
    design = _design(reco[kept], pileup[kept], scales) / typical[kept, None]
    terms = np.linalg.lstsq(design, ((reco - clean) / typical)[kept], rcond=1e-6)[0]
    return np.concatenate([[low, high], scales, terms])


def write_offset(
    chain: Chain, step: OffsetStep, reco_name: str
) -> tuple[str, Callable[[Floats, Floats, Floats], Floats]]:
    """The text, and a function that applies it to a raw value, eta and rho × area."""
    knots = smooth_eta_knots(replace(chain, earlier=(step,)))
    edges = all_eta(subdivided(np.array(knots), _BINS_PER_KNOT).round(4).tolist() if knots else ())
    softest = min(part.curve.y_range[0] for part in chain.last.parts)
    table = to_single(np.array([_fitted_row(step, eta, softest) for eta in bin_middles(edges)]))
    lines = [f"{{1 JetEta 3 Rho {reco_name} JetA {_formula()} Correction L1FastJet}}\n"]
    for bins, own in zip(itertools.pairwise(edges), table.tolist(), strict=True):
        lines.append(row(bins, [0, _LARGEST, *own[:2], 0, _LARGEST, *own[2:]]))

    def as_written(reco: Floats, eta: Floats, pileup: Floats) -> Floats:
        own = table[np.searchsorted(edges[1:-1], eta, "right")]
        held = np.clip(reco, own[:, 0], own[:, 1])
        taken = (_design(held, pileup, own[:, 2:5]) * own[:, 5:]).sum(axis=1)
        return np.asarray(reco * np.maximum(1 - taken / held, _LEAST_FACTOR))

    return "".join(lines), as_written
