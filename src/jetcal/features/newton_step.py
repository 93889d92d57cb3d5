"""One Newton step of all surfaces together, solved for one surface after another.

The joint equations Σ_k H_jk δc_k = g_j are too many to solve at once. Each surface j therefore
solves

    H_jj δc_j = g_j - Σ_{k ≠ j} H_jk δc_k

in turn, which is the block method of Gauss and Seidel, or backfitting (Buja, Hastie and Tibshirani,
Ann. Statist. 17 (1989) 453). H_jk is never built: the sum is how far the other steps have `moved`
the jets of the sample.
"""

from collections.abc import Sequence

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.surface import Surface
from jetcal.features.equations import Moments
from jetcal.features.influence import Influence
from jetcal.features.moments import SampleResiduals
from jetcal.features.term import LEAST_SLOPE, BaseTerm, Term, make_invertible

# The smoothness is adjusted up to this often in a surface's first step, and in each later one.
_FIRST_UPDATES = 12
_LATER_UPDATES = 4
# The width only weights the jets, so it gets this many times fewer.
_WIDTH_THRIFT = 3
# A width stays within this factor of the first fit's, whatever a few jets may ask for.
_WIDTH_FACTOR = 30
# The surfaces are solved in turn until they are within a quarter of an error of their joint
# solution, which is this χ² for each degree of freedom.
_SOLVED = 1 / 16
_MOST_ROUNDS = 20


class TermStep:
    """The step of one term from its `Moments`. The term stays as it is until `take` is called.

    What the jets ask for in x alone goes to the innermost term if this one `moves_common`.
    """

    def __init__(
        self,
        term: Term,
        moments: Moments,
        influence: Influence,
        positive: bool,
        moves_common: bool,
    ) -> None:
        self.term = term
        self._positive = positive
        self._moves_common = moves_common
        regions = np.flatnonzero(moments.sums.any(axis=(1, 2, 3, 4))).tolist()
        by_region = {region: Moments(*(each[region] for each in moments)) for region in regions}
        build = term.builder
        self._centre = {k: build.for_centre(own, influence) for k, own in by_region.items()}
        self._at_start = {k: own.times(term.effect[k]) for k, own in self._centre.items()}
        # At first the pulls still hold the very effect that this surface is about to take out.
        fits_width = term.with_width and term.steps > 0
        self._width = {k: build.for_width(by_region[k], influence) for k in regions if fits_width}
        self._effect = term.effect.copy()
        self._log_width = term.log_width.copy()
        self._common, self._common_width = np.zeros((2, len(term.effect), 1, 1, term.grid.shape[2]))

    def learn(self, moved: Floats) -> None:
        """The first `solve`, which adjusts the smoothness too, and is the only one of the width."""
        term = self.term
        updates = _LATER_UPDATES if term.steps else _FIRST_UPDATES
        for region, equations in self._centre.items():
            target = self._target(region, moved)
            term.solvers[region] = term.centre_smoothers[region].learn(equations, target, updates)
        updates = (_LATER_UPDATES if term.steps > 1 else _FIRST_UPDATES) // _WIDTH_THRIFT
        for region, equations in self._width.items():
            target = equations.scores_after(moved[region, ..., 4:])
            target += equations.times(term.log_width[region])
            solver = term.width_smoothers[region].learn(equations, target, updates + 1)
            log_width, self._common_width[region] = solver.solve(target)
            self._log_width[region] = _limited(log_width)
        self.solve(moved, keeps_common=False)

    def _target(self, region: int, moved: Floats) -> Floats:
        return self._centre[region].scores_after(moved[region, ..., :4]) + self._at_start[region]

    def solve(self, moved: Floats, keeps_common: bool) -> None:
        """Given how the other steps have `moved` the jets.

        If it `keeps_common`, any further change in x alone is left for another term to take.
        """
        term = self.term
        positions = term.grid.positions
        for region, equations in self._centre.items():
            wanted, common = term.solvers[region].solve(self._target(region, moved))
            if keeps_common:
                common = self._common[region, 0, 0]
            if term.shared is None:
                # The equations add the common change to the surface, but the model multiplies the
                # two. Far from the average response, that difference would make the fit swing.
                common = np.maximum(common, LEAST_SLOPE - 1)
                wanted /= 1 + common
                base = np.ones(len(positions))
            else:
                base = 1 + term.shared[region] + common
            coefficients = positions * (base + wanted)
            rising = make_invertible(coefficients, term.grid, equations.information, self._positive)
            self._effect[region] = rising / positions - base
            self._common[region] = common

    @property
    def information(self) -> Floats:
        """The inverse variance that the jets alone give each coefficient of f / x."""
        information = np.zeros_like(self._effect)
        for region, equations in self._centre.items():
            information[region] = equations.information
        return information

    def chi2(self) -> float:
        """The size of the step, in units of the errors."""
        step = self._effect - self.term.effect
        return sum(float((step[k] * own.times(step[k])).sum()) for k, own in self._centre.items())

    def change(self) -> Floats:
        """What the step adds to f / x, with the common change as if that were its own."""
        term = self.term
        effect = self._effect - term.effect
        if term.shared is not None:
            effect += self._common
        elif self._moves_common:
            effect += self._common * (1 + self._effect)
        return effect

    def on_log_width(self) -> Surface | None:
        if not self._width:
            return None
        common = self._common_width * self._moves_common
        return Surface(self.term.grid, self._log_width - self.term.log_width + common)

    def take(self, innermost: BaseTerm) -> None:
        term = self.term
        term.effect = self._effect
        term.log_width = self._log_width
        term.steps += 1
        term.information = self.information
        if term.shared is not None:
            term.shared += self._common
        elif self._moves_common:
            innermost.effect = (1 + innermost.effect) * (1 + self._common) - 1
        if self._moves_common:
            innermost.log_width = _limited(innermost.log_width + self._common_width)


def _limited(log_width: Floats) -> Floats:
    return np.asarray(np.clip(log_width, -np.log(_WIDTH_FACTOR), np.log(_WIDTH_FACTOR)))


def _extrapolated(starts: Sequence[Floats], ends: Sequence[Floats], weights: Floats) -> Floats:
    """Where rounds that have gone from each of `starts` to each of `ends` are heading.

    A round is nearly linear. So this is the mix of their ends whose mix of moves is the least,
    with shares that add up to one (Anderson, J. ACM 12 (1965) 547).
    """
    moves = np.subtract(ends, starts) * weights
    shares = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1])[0]
    return np.asarray(ends[-1] - shares @ np.diff(ends, axis=0))


def solve_together(steps: Sequence[TermStep], sample: SampleResiduals) -> float:
    """Solve for each step in turn, round after round. Returns the χ² of them all.

    If two features say much the same, each round hands only a little of their effect from one to
    the other. So every further round starts from where the earlier ones were heading.
    """

    def tell_sample(number: int, change: Floats) -> None:
        term = steps[number].term
        coefficients = change.reshape(term.effect.shape) * term.grid.positions
        sample.set_step(number, Surface(term.grid, coefficients))

    def moved(number: int) -> Floats:
        term = steps[number].term
        return sample.moved(number, term.grid, len(term.effect))

    for number, step in enumerate(steps):
        step.learn(moved(number))
        tell_sample(number, step.change())
        if widening := step.on_log_width():
            sample.widen(number, widening)

    weights = np.sqrt(np.concatenate([step.information.ravel() for step in steps]).clip(0))
    splits = np.cumsum([step.term.effect.size for step in steps])[:-1]
    freedom = sum(step.term.freedom for step in steps)
    starts = [np.zeros(len(weights))]
    ends = []
    for _ in range(_MOST_ROUNDS if len(steps) > 1 else 0):
        ends.append(np.concatenate([step.change().ravel() for step in steps]))
        goal = _extrapolated(starts, ends, weights)
        if np.sum(((goal - starts[-1]) * weights) ** 2) < _SOLVED * freedom:
            break
        starts.append(goal)
        for number, change in enumerate(np.split(goal, splits)):
            tell_sample(number, change)
        for number, step in enumerate(steps):
            # Its own step is taken back first, since its equations know that part from all jets.
            tell_sample(number, np.zeros_like(step.term.effect))
            # Each term weights the jets a little differently. If several took the common change,
            # they would push it back and forth without end.
            step.solve(moved(number), keeps_common=step is not steps[-1])
            tell_sample(number, step.change())
    return sum(step.chi2() for step in steps)
