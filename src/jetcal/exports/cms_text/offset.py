"""L1FastJet: all that depends on pileup, as a formula in bins of eta.

With p = rho × area, the offset takes p × P(ln u, √p) off the raw value y. Here u is how far y lies
above a floor that rises with p, so that it follows the jet's value without pileup even where
pileup makes up most of y. Below the floor the factor is frozen, so no jet goes to zero. A later
step in rho adds a term Q(ln u, rho) to the factor. P and Q are polynomials.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from numpy.polynomial.polynomial import polyvander2d

from jetcal.base.arrays import Floats
from jetcal.calibration.chain import Chain
from jetcal.calibration.official.names import OFFSET
from jetcal.calibration.steps.offset import PILEUP_IN_JET, OffsetStep
from jetcal.calibration.steps.step import Step, apply_steps, variables_of_steps
from jetcal.exports.cms_text.rows import row
from jetcal.exports.cubic_pieces import HIGHEST_RECO, LOWEST_RECO
from jetcal.exports.eta_bins import (
    ALL_ETA,
    all_eta,
    bin_middles,
    binned_eta_edges,
    edges_at_equal_change,
    smooth_eta_knots,
    variables_at,
)

# In ln u, and in pileup. A lower degree in pileup leaves a dependence on it of up to 2%.
_OFFSET_DEGREES = (5, 4)
_FOLLOW_UP_DEGREES = (2, 2)
_FLOOR_DEGREE = 2
# The raw value of a soft jet in high pileup changes by this fraction of its result within a bin.
_CHANGE_PER_BIN = 0.005
_MOST_BINS = 300
_FIT_VALUES = 32
_FIT_RHOS = 13
_FIT_AREAS = (0.02, 0.5, 0.98)
"""Quantiles of the jets' areas."""
# A polynomial cannot follow the step's long straight line too, so it is held from this factor
# beyond the pileup of the fit.
_PILEUP_REACH = 1.25
_USUAL_AREA = 0.5
_LEAST_FACTOR = 0.0001
_LARGEST = 1e4


def _horner(variable: str, terms: Sequence[str]) -> str:
    return reduce(lambda higher, term: f"({term}+{variable}*{higher})", reversed(terms))


def _polynomial(first: str, second: str, degrees: tuple[int, int], numbers: Iterator[str]) -> str:
    inner = [
        _horner(second, [next(numbers) for _ in range(degrees[1] + 1)])
        for _ in range(degrees[0] + 1)
    ]
    return _horner(first, inner)


def _formula(has_follow_up: bool) -> str:
    """x is rho, y the raw value and z the area. Parameters are in the order of `_fitted_row`."""
    numbers = (f"[{k}]" for k in itertools.count())
    pileup = f"min(x*z,{next(numbers)})"
    share = f"sqrt(min(x*z*{next(numbers)},1.0))"
    least = next(numbers)
    middle = next(numbers)
    scale = next(numbers)
    floor = f"{pileup}*{_horner(share, [next(numbers) for _ in range(_FLOOR_DEGREE + 1)])}"
    along = f"((log(max(y-{floor},{least}))-{middle})*{scale})"
    offset = f"{pileup}*{_polynomial(along, share, _OFFSET_DEGREES, numbers)}"
    factor = f"1-{offset}/max(y,{least}+{floor})"
    if has_follow_up:
        rho = f"min(x*{next(numbers)},1.0)"
        factor += f"+{rho}*{_polynomial(along, rho, _FOLLOW_UP_DEGREES, numbers)}"
    return f"max({_LEAST_FACTOR},{factor})"


@dataclass(frozen=True)
class OffsetLevel:
    """The `step` that starts `chain`, with any dependence on rho of the steps after it."""

    chain: Chain
    step: OffsetStep

    @property
    def _later(self) -> Sequence[Step]:
        return self.chain.earlier[1:]

    @cached_property
    def has_follow_up(self) -> bool:
        """Whether there is a step in rho that can be folded in."""
        meanings = set(map(self.chain.meaning_of, variables_of_steps(self._later)))
        return "rho" in meanings and meanings <= {"rho", "eta", "abseta", "phi"}

    @property
    def _softest(self) -> float:
        """Of the fit's jets without their pileup."""
        return float(min(part.curve.y_range[0] for part in self.chain.last.parts))

    @cached_property
    def _areas(self) -> Floats:
        jets = self.chain.typical_jets
        areas = jets.columns["area"][jets.columns["area"] > 0] if jets else np.empty(0)
        return np.quantile(areas if len(areas) else [_USUAL_AREA], _FIT_AREAS)

    def _raw_value(self, clean: Floats, eta: Floats | float, rho: Floats, area: Floats) -> Floats:
        """The raw value that L1FastJet has to turn into `clean`.

        L2Relative holds the later steps at rho = 0. So the value is taken through those, and back
        at the jet's own rho.
        """
        variables = variables_at(self.chain, len(clean), eta=eta, phi=0, rho=0)
        value = clean
        if self.has_follow_up:
            value = apply_steps(self._later, value, variables)
        variables |= {name: rho for name in variables if self.chain.meaning_of(name) == "rho"}
        variables["area"] = area
        for step in (*reversed(self._later if self.has_follow_up else ()), self.step):
            value = value * step.response(value, variables)
        return value

    def _clean_range(self, eta: float) -> tuple[float, float]:
        """The step's results at the two ends of its surface."""
        surface = self.step.fit.surface
        ends = np.array([surface.grid.start, surface.grid.stop])
        variables = {
            "eta": np.full(2, eta),
            "abseta": np.full(2, abs(eta)),
            PILEUP_IN_JET: 0 * ends,
        }
        least, largest = surface(ends, variables, np.zeros(2, np.int32))[0]
        return max(least, ends[0] / 10), largest

    def _fitted_row(self, eta: float) -> Floats:
        """The highest raw value, and the parameters of the formula."""
        grid = self.step.fit.surface.grid
        *_, most_fitted, reach = grid.first.breaks
        most = min(reach, _PILEUP_REACH * most_fitted)
        most_rho = most / self._areas[1]
        least, largest = self._clean_range(eta)
        values = np.geomspace(least, largest, _FIT_VALUES)
        rhos = most_rho * np.linspace(0, 1, _FIT_RHOS) ** 2
        clean, rho, area = (axis.ravel() for axis in np.meshgrid(values, rhos, self._areas))
        raw = self._raw_value(clean, eta, rho, area)
        pileup = np.minimum(rho * area, reach)
        share = np.sqrt(np.minimum(pileup / most, 1))

        at_floor = clean == least
        floor_terms = pileup[:, None] * np.vander(share, _FLOOR_DEGREE + 1, increasing=True)
        floor_fit = np.linalg.lstsq(floor_terms[at_floor], raw[at_floor] - least)[0]
        floor = floor_terms @ floor_fit
        middle = np.log(least * largest) / 2
        scale = 2 / np.log(largest / least)
        along = (np.log(np.maximum(raw - floor, least)) - middle) * scale
        held = np.maximum(raw, least + floor)
        terms = [-(pileup / held)[:, None] * polyvander2d(along, share, _OFFSET_DEGREES)]
        if self.has_follow_up:
            rho_share = rho / most_rho
            terms.append(rho_share[:, None] * polyvander2d(along, rho_share, _FOLLOW_UP_DEGREES))
        # The miss is minimised as a fraction of the result, where the jets of the fit were.
        weight = np.where(raw > 0, raw / np.hypot(clean, self._softest / 2), 0)
        design = np.hstack(terms) * weight[:, None]
        fitted = np.linalg.lstsq(design, (clean / held - 1) * weight, rcond=1e-6)[0]
        offset, follow_up = np.split(fitted, [terms[0].shape[1]])
        row = [raw.max(), reach, 1 / most, least, middle, scale, *floor_fit, *offset]
        return np.array([*row, 1 / most_rho, *follow_up] if self.has_follow_up else row)

    def _eta_edges(self) -> list[float]:
        steps = self.chain.earlier if self.has_follow_up else (self.step,)
        own = replace(self.chain, earlier=steps)
        clean = max(self._softest, self.step.fit.surface.grid.start)
        area = self._areas[1]
        rho = self.step.fit.surface.grid.first.breaks[-2] / area

        def raw_values(eta: Floats) -> Floats:
            same = np.ones(len(eta))
            return self._raw_value(clean * same, eta, rho * same, area * same)[None] / clean

        knots = smooth_eta_knots(own)
        smooth = (
            edges_at_equal_change(raw_values, knots, _CHANGE_PER_BIN, _MOST_BINS) if knots else ()
        )
        return all_eta(smooth, binned_eta_edges(own) if self.has_follow_up else ())

    def write(self, reco_name: str) -> str:
        edges = self._eta_edges()
        formula = _formula(self.has_follow_up)
        lines = [f"{{1 JetEta 3 Rho {reco_name} JetA {formula} Correction {OFFSET}}}\n"]
        for bins, eta in zip(itertools.pairwise(edges), bin_middles(edges), strict=True):
            highest, *parameters = self._fitted_row(eta)
            lines.append(row(bins, [0, _LARGEST, LOWEST_RECO, highest, 0, _LARGEST, *parameters]))
        return "".join(lines)


def unit_level(level: str, reco_name: str) -> str:
    """A factor of 1, for frameworks that ask for every level."""
    header = f"{{1 JetEta 1 {reco_name} [0] Correction {level}}}\n"
    return header + row((-ALL_ETA, ALL_ETA), (LOWEST_RECO, HIGHEST_RECO, 1))
