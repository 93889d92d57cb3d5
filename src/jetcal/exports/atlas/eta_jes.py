"""A calibration as ATLAS's EtaJES: in each bin of eta, functions of the energy alone."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from jetcal.base.arrays import Floats
from jetcal.base.edges import ATLAS_ETA
from jetcal.base.errors import JetcalError
from jetcal.calibration.chain import Chain
from jetcal.calibration.official.atlas import (
    MOST_BINS,
    MOST_TERMS,
    SHIFT_HIGHEST_ENERGY,
    SHIFT_LOWEST_PT,
)
from jetcal.calibration.steps.step import Step, apply_steps, undo_steps
from jetcal.exports.eta_bins import ALL_ETA, binned_eta_edges, is_eta, variables_at
from jetcal.response.pairs import MASS_RATIO

SPLINE_LOWEST_PT = 1
"""A spline can follow a frozen factor itself, so it needs no rule for low pT."""

_FIT_POINTS = 400
_LAWSON_ROUNDS = 30
_SHIFT_ROUNDS = 3
# No polynomial follows a sharp kink where the factor is frozen. So a miss beyond the fitted range
# gets the first of these weights that brings the miss within it down to the aim. If none does, the
# polynomial follows a smooth continuation there instead.
_WEIGHTS_BEYOND_RANGE = (1, 0.3, 0.1, 0.03)
_AIM = 0.0015
_WEIGHT_OF_CONTINUATION = 0.03
_SLOPE_STEP = 1e-3
# The outer bins serve all jets beyond them, which reach this |eta|.
_FARTHEST_ETA = 5.5
# The centres of a spline are at most this far apart in ln E, and go on this factor past the range.
_SPLINE_STEP = 0.01
_SPLINE_REACH = 4
# Linear extrapolation takes a jet through zero, which no response can follow.
_FACTOR_LIMITS = (0.02, 50.0)
# An edge of ATLAS's gives way to one of the calibration's that is nearer than this.
_NARROWEST_BIN = 0.05


def steps_for_average_mass(chain: Chain) -> list[Step]:
    """EtaJES knows no mass. Without the steps in it, a jet counts as one of average mass."""
    return [step for step in chain.steps if MASS_RATIO not in step.variables]


def eta_edges(chain: Chain) -> list[float]:
    """The calibration's own, and between and around those ATLAS's, as far as there is room."""
    own = sorted({round(edge, 6) for edge in binned_eta_edges(chain) if abs(edge) < ALL_ETA})
    if len(own) > MOST_BINS + 1:
        raise JetcalError(
            f"EtaJES holds up to {MOST_BINS} bins of signed eta, and the calibration has "
            f"{len(own) - 1}; derive it with --by eta=atlas, or with --feature eta"
        )
    usual = [e for e in ATLAS_ETA if all(abs(e - edge) >= _NARROWEST_BIN for edge in own)]
    # The outer bins serve all jets beyond, which the calibration may leave raw.
    beyond = [own[0] - 0.1, own[-1] + 0.1] if own else []
    wanted = [e for e in beyond if abs(e) > ATLAS_ETA[-1]] + sorted(usual, key=abs)
    return sorted([*own, *wanted[: MOST_BINS + 1 - len(own)]])


def _best_polynomial(log_energy: Floats, values: Floats, weights: Floats) -> Floats:
    """The terms in ln E whose largest weighted miss is least.

    Lawson's algorithm reaches that by least squares, with each point's weight multiplied by its
    miss again and again (Rice and Usow, Math. Comp. 22 (1968) 118).
    """
    domain = log_energy[[0, -1]]
    design = chebyshev.chebvander(np.interp(log_energy, domain, [-1, 1]), MOST_TERMS - 1)
    emphasis = np.ones(len(values))
    for _ in range(_LAWSON_ROUNDS):
        scale = weights * np.sqrt(emphasis)
        terms = np.linalg.lstsq(design * scale[:, None], values * scale)[0]
        emphasis *= weights * np.abs(design @ terms - values) + 1e-12
        emphasis /= emphasis.max()
    # Rounding noise in the high terms would grow large in powers of ln E.
    terms[np.abs(terms) < 1e-12] = 0
    powers = Chebyshev(terms, domain).convert(kind=Polynomial).coef
    return np.pad(powers, (0, MOST_TERMS - len(powers)))


@dataclass(frozen=True)
class EtaBin:
    """The calibration at the middle of one bin, for massless jets. `quantity` is pt or energy."""

    chain: Chain
    quantity: str
    low: float
    high: float

    @property
    def eta(self) -> float:
        return (self.low + self.high) / 2

    @property
    def energy_per_value(self) -> float:
        return math.cosh(self.eta) if self.quantity == "pt" else 1.0

    @property
    def _least_cosh(self) -> float:
        return math.cosh(max(self.low, -self.high, 0))

    def calibrated(self, energy: Floats) -> Floats:
        """The pT or the energy that `apply` gives at these raw energies."""
        steps = steps_for_average_mass(self.chain)
        variables = variables_at(self.chain, len(energy), eta=self.eta)
        return apply_steps(steps, energy / self.energy_per_value, variables)

    def _within_kept_jets(self, ends: Floats) -> Floats:
        """One curve in the energy for all eta spans far more pT than the jets of one bin had."""
        jets = self.chain.typical_jets
        names = [name for name in self.chain.variables if is_eta(self.chain, name)]
        if self.quantity == "pt" or not (jets and names):
            return ends
        pt = np.array(jets.truth) / np.cosh(jets.columns[names[0]])
        reach = np.array([np.nanmin(pt), np.nanmax(pt)]) * math.cosh(self.eta)
        common = np.clip(reach, *ends)
        return common if common[1] > 2 * common[0] else ends

    @cached_property
    def fitted_energies(self) -> tuple[float, float]:
        """The raw ones at the ends of the fitted range."""
        last = self.chain.last
        region = last.regions.opened().locate(variables_at(self.chain, 1, eta=self.eta), 1)[0]
        ends = self._within_kept_jets(last.parts[region].curve.x_range)
        variables = variables_at(self.chain, len(ends), eta=self.eta)
        raw = undo_steps(steps_for_average_mass(self.chain), ends, variables)
        low, high = (raw * self.energy_per_value).tolist()
        return max(low, high / 1e4), high

    @cached_property
    def shift_terms(self) -> Floats:
        """Of the polynomial that is subtracted from eta."""
        if (correction := self.chain.eta_correction) is None:
            return np.zeros(MOST_TERMS)
        lowest = min(SHIFT_LOWEST_PT * self._least_cosh, SHIFT_HIGHEST_ENERGY / 2)
        energy = np.geomspace(lowest, SHIFT_HIGHEST_ENERGY, _FIT_POINTS)
        eta = np.full(_FIT_POINTS, self.eta)
        shift = eta - correction(energy / self.energy_per_value, eta)
        return _best_polynomial(np.log(energy), shift, np.ones(_FIT_POINTS))

    def response(self, energy: Floats) -> Floats:
        """ATLAS keeps the momentum as it shifts eta, so that of a pT has to allow for the shift."""
        corrected = unshifted = self.calibrated(energy) * self.energy_per_value
        # The shift in turn depends on the corrected energy, but only slightly.
        for _ in range(_SHIFT_ROUNDS if self.quantity == "pt" else 0):
            raised = np.maximum(corrected, SHIFT_LOWEST_PT * math.cosh(self.eta))
            shift = Polynomial(self.shift_terms)(np.log(np.minimum(raised, SHIFT_HIGHEST_ENERGY)))
            corrected = unshifted * np.cosh(self.eta - shift) / math.cosh(self.eta)
        return 1 / np.clip(corrected / energy, *_FACTOR_LIMITS)

    def response_terms(self, lowest_pt: int) -> Floats:
        """R is read from `lowest_pt` to the highest fitted energy, and held beyond."""
        low, high = self.fitted_energies
        start = min(lowest_pt * self._least_cosh, high / 2)
        outer_eta = max(-self.low, self.high)
        farthest = _FARTHEST_ETA if outer_eta >= ATLAS_ETA[-1] else outer_eta
        stop = max(lowest_pt * math.cosh(farthest), high)
        energy = np.union1d(np.geomspace(start, stop, _FIT_POINTS), [max(low, start), high])
        response = self.response(energy)
        is_fitted = (energy >= low) & (energy <= high)

        def fitted_to(target: Floats, weight: float) -> Floats:
            return _best_polynomial(np.log(energy), target, np.where(is_fitted, 1, weight) / target)

        for weight in _WEIGHTS_BEYOND_RANGE:
            terms = fitted_to(response, weight)
            if np.abs(Polynomial(terms)(np.log(energy)) / response - 1)[is_fitted].max() < _AIM:
                return terms
        continued = np.where(energy < low, self._continued_response(energy), response)
        return fitted_to(continued, _WEIGHT_OF_CONTINUATION)

    def _continued_response(self, energy: Floats) -> Floats:
        """Below the fitted range, whichever of R and 1 / R grows goes on straight in ln E."""
        low = self.fitted_energies[0]
        at_low, above = self.response(low * np.exp([0, _SLOPE_STEP]))
        slope = math.log(above / at_low) / _SLOPE_STEP
        growth = 1 + abs(slope) * np.log(np.maximum(low / energy, 1))
        return np.asarray(at_low * growth if slope < 0 else at_low / growth)

    def spline(self) -> tuple[Floats, Floats]:
        """The contents and the edges of a histogram.

        The factor has a kink where it is frozen, so a centre lies on each end of the fitted range.
        """
        low, high = self.fitted_energies
        step = math.log(high / low) / math.ceil(math.log(high / low) / _SPLINE_STEP)
        first = math.floor(math.log(SPLINE_LOWEST_PT * self._least_cosh / low) / step) - 1
        last = math.ceil(math.log(_SPLINE_REACH * max(high, math.cosh(self.eta)) / low) / step)
        edges = low * np.exp(step * np.arange(first, last + 1)) * 2 / (1 + math.exp(step))
        return self.response((edges[1:] + edges[:-1]) / 2), edges


def eta_bins(chain: Chain, quantity: str) -> list[EtaBin]:
    return [EtaBin(chain, quantity, *ends) for ends in itertools.pairwise(eta_edges(chain))]


def lowest_pt(bins: list[EtaBin]) -> int:
    """Where the polynomials start: at the lowest pT that any bin needs, rounded down."""
    return max(int(min(own.fitted_energies[0] / math.cosh(own.eta) for own in bins)), 1)
