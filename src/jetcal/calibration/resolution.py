"""The resolution of calibrated jets: (σ / x)² = (N² + P × pileup) / x² + S² x^d + C².

N is the noise, P the pileup's share in it, S the stochastic and C the constant term. The power d is
-1 unless the jets call for another. No term is negative, so the resolution is positive everywhere.
"""

from typing import Annotated, Self

import numpy as np
import scipy  # Its parts load on first use, and `jetcal fill` needs none.
from pydantic import Field, model_validator

from jetcal.base.arrays import Floats, Variables
from jetcal.base.findings import Finding
from jetcal.base.options import Options
from jetcal.kernels.locate import Indices

NOISE, PILEUP, STOCHASTIC, CONSTANT, POWER = range(5)
TERMS = 4
# A misfit is named if it is this large, which is the usual aim, and this unlikely by chance.
_NOTABLE_MISFIT = 0.02
_CHANCE = 1e-3


def term_shapes(x: Floats, pileup: Floats | float, power: float) -> Floats:
    """What N², P, S² and C² are multiplied by, as four columns."""
    return np.column_stack([x**-2, pileup * x**-2, x**power, np.ones(len(x))])


class RegionResolution(Options):
    """The fit in one region.

    Attributes
    ----------
    eta
        The values of eta at which there are `terms`. Between them, each term is linear in eta.
    terms
        For each of those: N², P, S² and C².
    covariances
        For each of those: that of the logarithms of the four terms, and of the power.
    misfit
        The rms fraction by which the fit misses the points, beyond what their errors explain.
    """

    eta: list[float] = Field(min_length=1)
    terms: list[
        Annotated[list[Annotated[float, Field(ge=0)]], Field(min_length=TERMS, max_length=TERMS)]
    ]
    power: float
    covariances: list[list[list[float]]]
    chi2: float
    ndf: float
    misfit: float

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = len(self.eta)
        if len(self.terms) != size or np.shape(self.covariances) != (size, TERMS + 1, TERMS + 1):
            raise ValueError("needs terms and a covariance for each eta")
        return self

    def terms_at(self, eta: Floats) -> Floats:
        return np.column_stack(
            [np.interp(eta, self.eta, term) for term in np.transpose(self.terms)]
        )

    def width_and_error(self, x: Floats, eta: Floats, pileup: Floats) -> tuple[Floats, Floats]:
        parts = self.terms_at(eta) * term_shapes(x, pileup, self.power)
        variance = parts.sum(axis=1)
        gradient = np.column_stack([parts, parts[:, STOCHASTIC] * np.log(x)]) / (
            2 * variance[:, None]
        )
        nearest = np.searchsorted(
            np.convolve(self.eta, [0.5, 0.5], "valid")[: len(self.eta) - 1], eta
        )
        spread = np.einsum("ni,nij,nj->n", gradient, np.array(self.covariances)[nearest], gradient)
        return np.sqrt(variance), np.sqrt(variance * spread)


class JetResolution(Options):
    """One fit for each region of the last step, smooth in the variables `eta` and `pileup`.

    Either name may be None. Pileup is held between zero and `most_pileup`.
    """

    eta: str | None
    pileup: str | None
    most_pileup: float = Field(ge=0)
    regions: list[RegionResolution] = Field(min_length=1)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(name for name in (self.eta, self.pileup) if name)

    def width_and_error(
        self, x: Floats, variables: Variables, region: Indices
    ) -> tuple[Floats, Floats]:
        """As fractions of x. NaN outside the regions, and where x is not positive."""
        eta, pileup = (
            np.asarray(variables[name], np.float64) if name else np.zeros(len(x))
            for name in (self.eta, self.pileup)
        )
        pileup = np.clip(pileup, 0, self.most_pileup)
        found = np.full((2, len(x)), np.nan)
        known = (x > 0) & np.isfinite(x) & ~np.isnan(eta) & (region < len(self.regions))
        for index in np.unique(region[known]):
            own = known & (region == index)
            found[:, own] = self.regions[index].width_and_error(x[own], eta[own], pileup[own])
        return found[0], found[1]

    @property
    def goodness(self) -> tuple[float, float]:
        """χ² and the degrees of freedom, of all regions together."""
        return sum(fit.chi2 for fit in self.regions), sum(fit.ndf for fit in self.regions)

    def warnings(self) -> list[Finding]:
        """Says if the formula clearly fails to describe the measured widths."""
        poor = [
            fit.misfit
            for fit in self.regions
            if fit.misfit > _NOTABLE_MISFIT
            and scipy.special.chdtrc(fit.ndf, fit.chi2) < _CHANCE / len(self.regions)
        ]
        if not poor:
            return []
        where = f" in {len(poor)} of {len(self.regions)} regions" if len(self.regions) > 1 else ""
        return [
            Finding(
                "resolution_misfit",
                "noise, stochastic and constant terms describe the resolution only to "
                f"{max(poor):.1%} of itself{where}; the closure table has the measured values",
            )
        ]
