"""The distribution of the value u that the last step of a calibration takes.

For a single curve, u is the raw value itself. Among all the jets of a region, the one with the
normal score t has

    u = f(x) + x Q(t),

with the region's curve f, and a `QuantileSurface` Q along ln x. Earlier steps have taken the
features out of the centre, but not out of the width and the tails. Given its features, a jet has

    u = f(x) + x σ(x, eta, pileup) Q*(T_1(T_2(... t))).

σ is the fitted resolution and Q* another surface along ln x. Each T is a surface along one feature,
or along ln x again, which says how the scores of the jets there differ from unit normal ones.
Features go together, so one of them may need several T.
"""

from collections.abc import Collection, Iterator

import numpy as np
import scipy  # Its parts load on first use, and `jetcal fill` needs none.
from pydantic import Field

from jetcal.base.arrays import Floats, Ints, Variables, flat_floats
from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.base.options import Options
from jetcal.calibration.distribution.quantile_surface import Goodness, QuantileSurface
from jetcal.kernels.locate import Indices

# A misfit is named if it is this many widths large, and this unlikely by chance.
_NOTABLE_MISFIT = 0.2
_CHANCE = 1e-3


class ScoreMap(Options):
    """One of the T. With no `variable` it runs along ln x."""

    variable: str | None
    surface: QuantileSurface


class JetDistribution(Options):
    """A region whose jets allowed no fit has None.

    Attributes
    ----------
    regions
        Q, for each region of the last step.
    given_features, features
        Q* for each region, and the T in order. Empty for a single curve.
    """

    regions: list[QuantileSurface | None] = Field(min_length=1)
    given_features: list[QuantileSurface | None] = Field(default_factory=list)
    features: list[ScoreMap] = Field(default_factory=list)

    def check(self, regions: int, variables: Collection[str]) -> None:
        """Refuse a stored distribution that does not belong to these regions and variables."""
        is_fitted = [surface is not None for surface in self.regions]
        also_given = [surface is not None for surface in self.given_features]
        if len(is_fitted) != regions or also_given not in ([], is_fitted):
            raise JetcalError("the distribution has other regions than the curve")
        if not {each.variable for each in self.features} <= {None, *variables}:
            raise JetcalError("the distribution has a feature that no step has")

    def _layers(
        self, x: Floats, variables: Variables, region: Indices
    ) -> Iterator[tuple[QuantileSurface, Ints, Floats]]:
        """Each surface in the order of use, with the jets that it is for and their places."""
        for each in reversed(self.features):
            values = np.log(x) if each.variable is None else flat_floats(variables[each.variable])
            known = np.flatnonzero(~np.isnan(values))
            yield each.surface, known, values[known]
        surfaces = self.given_features or self.regions
        for index in np.unique(region):
            if own := surfaces[index]:
                inside = np.flatnonzero(region == index)
                yield own, inside, np.log(x[inside])

    def covers(self, x: Floats, region: Indices) -> Ints:
        """The numbers of the jets for which there is a distribution."""
        is_fitted = np.array([surface is not None for surface in self.regions] + [False])
        return np.flatnonzero(is_fitted.take(region, mode="clip") & (x > 0) & np.isfinite(x))

    def quantile(self, x: Floats, score: Floats, variables: Variables, region: Indices) -> Floats:
        """Q(t), or with features Q*(T(t)), for jets that it `covers`."""
        values = score.copy()
        for surface, jets, place in self._layers(x, variables, region):
            values[jets] = surface.quantile(place, values[jets])
        return values

    def error(self, x: Floats, score: Floats, variables: Variables, region: Indices) -> Floats:
        """The error on `quantile`, without that on the centre."""
        values = score.copy()
        errors = np.zeros(len(score))
        for surface, jets, place in self._layers(x, variables, region):
            inherited = errors[jets] * surface.slope(place, values[jets])
            errors[jets] = np.hypot(inherited, surface.error(place, values[jets]))
            values[jets] = surface.quantile(place, values[jets])
        return errors

    @property
    def _fits(self) -> list[Goodness]:
        return [surface.goodness for surface in self.regions if surface]

    @property
    def goodness(self) -> tuple[float, float]:
        """χ² and the degrees of freedom, of all regions together."""
        return sum(fit.chi2 for fit in self._fits), sum(fit.ndf for fit in self._fits)

    def warnings(self) -> list[Finding]:
        """Says if the model clearly fails to describe the jets that it was fitted to."""
        surfaces = [*self.regions, *self.given_features, *(each.surface for each in self.features)]
        fits = [surface.goodness for surface in surfaces if surface]
        poor = [
            fit.misfit
            for fit in fits
            if fit.misfit > _NOTABLE_MISFIT
            and scipy.special.chdtrc(max(fit.ndf, 1), fit.chi2) < _CHANCE / len(fits)
        ]
        if not poor:
            return []
        return [
            Finding(
                "distribution_misfit",
                f"the fitted distribution misses the jets' quantiles by {max(poor):.1f} "
                "widths, so its predictions are rough. The calibration does not depend on "
                "it; compare the two under Distributions in the report",
            )
        ]
