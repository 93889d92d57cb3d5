"""L2Relative: all the steps after the offset as one curve, in bins of eta and perhaps phi."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.calibration.chain import Chain
from jetcal.calibration.region import RegionCalibration
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.steps.external import ExternalStep
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.calibration.steps.step import Step, apply_steps, variables_of_steps
from jetcal.exports.cms_text.rows import check_distinct, refuse_other_variables, row
from jetcal.exports.cubic_pieces import (
    FORMULA,
    HIGHEST_RECO,
    LOWEST_RECO,
    Pieces,
    comparison_scale,
    cubic_pieces,
    pieces_of_function,
    to_single,
)
from jetcal.exports.eta_bins import (
    ALL_ETA,
    all_eta,
    bin_middles,
    binned_eta_edges,
    edges_at_equal_change,
    smooth_eta_knots,
    variables_at,
)

TOLERANCE = 1e-5

_NO_CORRECTION = Pieces(np.array([LOWEST_RECO, HIGHEST_RECO]), np.array([[LOWEST_RECO, 1, 0, 0]]))
# A smooth variable gets a bin for each change of this size in the calibration, which leaves half of
# it as the loss. With both eta and phi the rows multiply, so each gets fewer.
_CHANGE_PER_BIN = 0.002
_MOST_BINS = {"eta alone": 500, "eta": 120, "phi": 48}
# Far inside the loss from the bins.
_SMOOTH_TOLERANCE = 1e-4
# With linear extrapolation, a smooth chain is tabulated to this factor beyond its range.
_REACH = 4.0
# coffea takes two binned variables at most. With phi, one formula must hold the whole curve, as
# this many cubics in the logarithm of the raw value, each of which acts in its own stretch.
_STRETCHES = 12
_SHARES = np.array([0, 0.25, 0.75, 1])


def _stretch(k: int) -> str:
    t = f"min(max((log(x)-[0])*[1]-{k}.0,0.0),1.0)"
    return f"{t}*([{3 * k + 3}]+{t}*([{3 * k + 4}]+{t}*[{3 * k + 5}]))"


_WHOLE_CURVE = "+".join(["[2]", *map(_stretch, range(_STRETCHES))])


@dataclass(frozen=True)
class RelativeLevel:
    """The `steps` of `chain` that the level holds. If `is_rho_folded`, L1FastJet has their rho."""

    chain: Chain
    steps: Sequence[Step]
    reco: str
    is_rho_folded: bool = False

    @property
    def _is_smooth(self) -> bool:
        return len(self.steps) > 1

    def calibrate(self, reco: Floats, eta: float, phi: float = 0) -> Floats:
        variables = variables_at(self.chain, reco.size, eta=eta, phi=phi, rho=0)
        return apply_steps(self.steps, reco.ravel(), variables).reshape(reco.shape)

    def _region(self, eta: float, phi: float) -> RegionCalibration | None:
        last = self.chain.last
        region = last.served_regions.locate(variables_at(self.chain, 1, eta=eta, phi=phi), 1)[0]
        return last.parts[region] if region < last.regions.count else None

    def _range(self, part: RegionCalibration) -> Floats:
        """The raw values beyond which the factor is frozen."""
        is_exact = part.curve.extrapolation == "constant" and not self._is_smooth
        low, high = np.maximum(part.curve.y_range, part.curve.y_range[1] / 1e4)
        return np.array([low, high] if is_exact else [low / _REACH, high * _REACH])

    def _smooth_edges(self, meaning: str, ends: Sequence[float], most: int) -> list[float]:
        ranges = [self._range(part) * [_REACH, 1 / _REACH] for part in self.chain.last.parts]
        lowest, highest = np.median(ranges, axis=0)
        x = np.geomspace(lowest, highest, 6)
        others = [0.0] if meaning == "eta" else np.linspace(-4, 4, 9)

        def factors(scan: Floats) -> Floats:
            rows = []
            for value, other in itertools.product(x, others):
                variables = self._scanned(meaning, scan, other)
                rows.append(
                    apply_steps(self.steps[:-1], np.full(len(scan), value), variables) / value
                )
            return np.array(rows)

        return edges_at_equal_change(factors, ends, _CHANGE_PER_BIN, most)

    def _scanned(self, meaning: str, scan: Floats, other: float) -> dict[str, Floats]:
        values = {"eta": np.full(len(scan), other), "phi": np.full(len(scan), other), meaning: scan}
        values |= {"abseta": np.abs(values["eta"]), "rho": np.zeros(len(scan))}
        return {
            name: values[self.chain.meaning_of(name)] for name in variables_of_steps(self.steps)
        }

    @cached_property
    def has_phi(self) -> bool:
        return any(self.chain.meaning_of(name) == "phi" for name in variables_of_steps(self.steps))

    @cached_property
    def eta_edges(self) -> list[float]:
        own = replace(self.chain, earlier=tuple(self.steps[:-1]))
        binned = binned_eta_edges(own)
        knots = smooth_eta_knots(own)
        check_distinct(binned, "eta")
        if not knots:
            return binned or [-ALL_ETA, ALL_ETA]
        return all_eta(
            binned,
            self._smooth_edges("eta", knots, _MOST_BINS["eta" if self.has_phi else "eta alone"]),
        )

    @cached_property
    def phi_edges(self) -> list[float]:
        """A smooth dependence has its outer bins stretched, so that ±π lies inside them."""
        by = self.chain.last.served_regions.as_dict()
        edges = [
            e
            for name in by
            if self.chain.meaning_of(name) == "phi"
            for e in np.clip(by[name], -ALL_ETA, ALL_ETA)
        ]
        if any(
            self.chain.meaning_of(name) == "phi"
            for step in self.steps[:-1]
            for name in step.closure_edges
        ):
            edges = all_eta(edges, self._smooth_edges("phi", [-np.pi, np.pi], _MOST_BINS["phi"]))
        check_distinct(edges, "phi")
        return edges

    def _pieces(self, eta: float) -> Pieces:
        if (part := self._region(eta, 0)) is None:
            return _NO_CORRECTION
        if self._is_smooth:
            return pieces_of_function(
                partial(self.calibrate, eta=eta), self._range(part), _SMOOTH_TOLERANCE
            )
        pieces = cubic_pieces(part.curve, TOLERANCE / 10)
        reco = pieces.probes()
        wanted = part.curve.inverse(reco)
        worst = np.max(
            np.abs(_in_single_precision(pieces, reco) - wanted) / comparison_scale(reco, wanted)
        )
        if not worst <= TOLERANCE:
            raise JetcalError(
                f"in the single precision of CMS text this calibration is {worst:.2g} off; export "
                "to correctionlib"
            )
        return pieces

    def _whole_curve(self, eta: float, phi: float) -> list[float]:
        """The clamps on the raw value, and the parameters of `_WHOLE_CURVE`."""
        if (part := self._region(eta, phi)) is None:
            return [1, 2, 0, 1, 1, *[0] * (3 * _STRETCHES)]
        low, high = self._range(part)
        length = np.log(high / low) / _STRETCHES
        reco = low * np.exp(length * (np.arange(_STRETCHES)[:, None] + _SHARES))
        terms = np.linalg.solve(
            np.vander(_SHARES, increasing=True), (self.calibrate(reco, eta, phi) / reco).T
        ).T
        return [low, high, np.log(low), 1 / length, terms[0, 0], *terms[:, 1:].ravel()]

    def write(self, level: str) -> str:
        if any(isinstance(step, ExternalStep) for step in self.steps):
            raise JetcalError(
                "CMS text cannot hold the correctionlib file or text that this calibration was "
                "derived after; export to correctionlib"
            )
        needed = variables_of_steps(self.steps)
        if self.is_rho_folded:
            smooth = [name for name in needed if self.chain.meaning_of(name) != "rho"]
            needed = (*smooth, *(n for step in self.steps for n in _binned_variables(step)))
        refuse_other_variables(
            self.chain, list(dict.fromkeys(needed)), ("eta", "abseta", "phi"), level
        )
        eta_bins = list(itertools.pairwise(self.eta_edges))
        etas = bin_middles(self.eta_edges)
        if self.has_phi:
            return self._write_with_phi(level, eta_bins, etas)
        tables = [self._pieces(eta) for eta in etas]
        lines = [f"{{2 JetEta {self.reco} 1 {self.reco} {FORMULA} Correction {level}}}\n"]
        for eta, pieces in zip(eta_bins, tables, strict=True):
            # The outer bins are stretched, since beyond all bins the factor would be 1.
            bins = itertools.pairwise([0.0, *pieces.knots[1:-1], HIGHEST_RECO])
            for limits, clamp, (z, *higher) in zip(
                bins, itertools.pairwise(pieces.knots), pieces.terms, strict=True
            ):
                lines.append(row((*eta, *limits), (*clamp, z, clamp[0], *higher)))
        return "".join(lines)

    def _write_with_phi(
        self, level: str, eta_bins: Sequence[tuple[float, float]], etas: Sequence[float]
    ) -> str:
        phi_bins = list(itertools.pairwise(self.phi_edges))
        table = to_single(
            np.array(
                [
                    [self._whole_curve(eta, phi) for phi in bin_middles(self.phi_edges)]
                    for eta in etas
                ]
            )
        )
        lines = [f"{{2 JetEta JetPhi 1 {self.reco} {_WHOLE_CURVE} Correction {level}}}\n"]
        lines += [
            row((*eta_bins[j], *phi_bins[k]), table[j, k].tolist())
            for j, k in np.ndindex(table.shape[:2])
        ]
        return "".join(lines)


def _binned_variables(step: Step) -> Sequence[str]:
    return step.served_regions.names if isinstance(step, SmoothStep | BinnedStep) else ()


def _in_single_precision(pieces: Pieces, reco: Floats) -> Floats:
    held = np.clip(reco, pieces.knots[0], pieces.knots[-1])
    piece = np.clip(np.searchsorted(pieces.knots, held) - 1, 0, len(pieces.terms) - 1)
    terms = to_single(pieces.terms)[piece].T
    return np.asarray(
        np.polynomial.polynomial.polyval(held - pieces.knots[piece], terms, tensor=False)
        * reco
        / held
    )
