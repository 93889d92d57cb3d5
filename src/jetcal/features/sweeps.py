"""Sweeps: passes over the jets that each end in a Newton step, until the surfaces have settled."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.execution.engine import Engine
from jetcal.features.equations import Moments
from jetcal.features.influence import Influence
from jetcal.features.model import FitJets, ResidualMeasurement, Residuals, ResponseModel
from jetcal.features.moments import SampleResiduals, SurfaceMoments
from jetcal.features.newton_step import TermStep, solve_together
from jetcal.features.term import BaseTerm, Term
from jetcal.response.estimators import estimator_named
from jetcal.response.estimators.estimator import Estimator

PassOverAll = Callable[[str, ResponseModel, ResidualMeasurement], Mapping[str, Floats]]
"""Makes one pass over all jets, under the given name."""

# Steps are measured by their χ² for each degree of freedom. The fit has settled once a sweep moves
# it by less than its error, since the next would move it several times less.
SETTLED = 1.0
# Two errors will do if one more sweep is to come. There is a warning if it ends further away.
NEARLY_SETTLED = 4.0
MOST_SWEEPS = 8
# The median's influence finds the centre from anywhere, so these sweeps use it for any estimator.
_OPENING_SWEEPS = 2


@dataclass(frozen=True)
class _Together:
    """Several measurements in one pass. Their sums have different names."""

    measurements: Sequence[ResidualMeasurement]

    def empty(self) -> dict[str, Floats]:
        return {name: own for each in self.measurements for name, own in each.empty().items()}

    def add(self, residuals: Residuals, sums: dict[str, Floats]) -> None:
        for each in self.measurements:
            each.add(residuals, sums)


class Sweeps:
    """Improves terms, which run from the outermost to the last before `innermost`.

    Attributes
    ----------
    sample
        The jets in memory. They are all that a sweep sees until `go_on_with_all_jets`.
    opening
        How many sweeps are still to use the median's influence.
    way_to_go
        The χ² for each degree of freedom by which further sweeps might still move the fit.
    """

    def __init__(
        self,
        sample: FitJets,
        innermost: BaseTerm,
        estimator: Estimator,
        positive: bool,
        engine: Engine,
    ) -> None:
        self.sample = sample
        self.influence = Influence.of(estimator)
        self.median = Influence.of(estimator_named("median"))
        self.opening = _OPENING_SWEEPS
        self.way_to_go = 0.0
        self._innermost = innermost
        self._estimator = estimator
        self._positive = positive
        self._engine = engine
        self._pass_over_all: PassOverAll | None = None
        self._count = 0
        self._last_step = 0.0

    def open_again(self) -> None:
        self.opening = _OPENING_SWEEPS

    def go_on_with_all_jets(self, pass_over_all: PassOverAll, weight: Floats) -> None:
        """With this `weight`, the jets of the sample stand for them all."""
        self._pass_over_all = pass_over_all
        self.sample = replace(self.sample, weight=weight)

    def _gather(
        self,
        model: ResponseModel,
        sample: SampleResiduals,
        moments: SurfaceMoments,
        others: Sequence[ResidualMeasurement],
    ) -> tuple[list[Moments], Mapping[str, Floats]]:
        """The moments of each term, and the sums of the pass."""
        if self._pass_over_all is None:
            of_sample = sample.measure(_Together([moments, *others]))
            return moments.by_surface(of_sample), of_sample
        without_geometry = _Together([replace(moments, with_geometry=False), *others])
        of_all = self._pass_over_all(f"sweep {self._count}", model, without_geometry)
        both = moments.by_surface(of_all), moments.by_surface(sample.measure(moments))
        return list(map(Moments.with_geometry_of, *both)), of_all

    def sweep(
        self, terms: Sequence[Term], others: Sequence[ResidualMeasurement] = ()
    ) -> Mapping[str, Floats]:
        """Make one pass and one Newton step. Returns the sums, with those of any `others`."""
        self._count += 1
        self._engine.progress(f"fitting surfaces for the {self._estimator.name}", 0, 1)
        influence = self.median if self.opening else self.influence
        self.opening = max(self.opening - 1, 0)
        model = ResponseModel(tuple(term.link() for term in (*terms, self._innermost)))
        sample = SampleResiduals(model, self.sample, self._engine.threads)
        regions = len(self._innermost.effect)
        moments = SurfaceMoments([term.grid for term in terms], regions, influence)
        by_term, sums = self._gather(model, sample, moments, others)
        # If one term is a function of truth itself, the x of the others is not that of the centre.
        moves_common = all(term.shared is None for term in terms)
        steps = [
            TermStep(term, own, influence, self._positive, moves_common or term.shared is not None)
            for term, own in zip(terms, by_term, strict=True)
        ]
        try:
            chi2 = solve_together(steps, sample)
        except np.linalg.LinAlgError as error:
            raise JetcalError(
                f"the fit in {_features(terms)} ran away. It does so when the same events are in "
                "the sample many times, since their noise then looks like structure; use each once"
            ) from error
        for step in steps:
            step.take(self._innermost)
        self._note_step(chi2 / (sum(term.freedom for term in terms) + 1))
        return sums

    def _note_step(self, chi2: float) -> None:
        """The way still to go is taken to be as long as the last step.

        On all jets a sweep is dear, and its step is a small part of a width. Such steps shrink by
        a constant factor, so the rest of the way is the sum of a geometric series.
        """
        self.way_to_go = chi2
        if self._pass_over_all and chi2 < self._last_step / 4:
            shrinking = math.sqrt(chi2 / self._last_step)
            self.way_to_go *= (shrinking / (1 - shrinking)) ** 2
        self._last_step = chi2

    def settle(
        self, terms: Sequence[Term], most_sweeps: int = MOST_SWEEPS, settled: float = SETTLED
    ) -> None:
        for _ in range(most_sweeps):
            is_opening = self.opening > 0
            self.sweep(terms)
            if not is_opening and self.way_to_go < settled:
                break

    def warnings(self, terms: Sequence[Term]) -> list[Finding]:
        if self.way_to_go <= NEARLY_SETTLED:
            return []
        return [
            Finding(
                "not_converged",
                f"the fit in {_features(terms)} still moved by "
                f"{math.sqrt(self._last_step):.2g} errors in its last sweep, so its band is "
                "too narrow; leave out a --feature that says nearly the same as another, and "
                "use no event twice",
            )
        ]


def _features(terms: Sequence[Term]) -> str:
    return ", ".join(dict.fromkeys(name for term in terms for name in term.grid.names))
