"""The sums over jets from which all surfaces take one step together.

Each surface k has equations H_kk δ_k + Σ_l H_kl δ_l = s_k. One pass over the jets gives the scores
s and the blocks H_kk of all surfaces. The blocks between two surfaces are never formed: their
product with the steps is summed over the jets in memory, which may be only a sample.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.surface import Surface, SurfaceGrid
from jetcal.execution.job import ArraySums
from jetcal.execution.threads import map_in_order
from jetcal.features.equations import Moments, empty_moments, empty_scores
from jetcal.features.influence import Influence
from jetcal.features.model import FitJets, ResidualMeasurement, Residuals, ResponseModel
from jetcal.kernels import surface_moments as kernels

# A thread takes this many blocks, so that making and adding its sums costs little.
_BLOCKS_IN_A_PART = 8


@dataclass(frozen=True)
class SurfaceMoments:
    """Gathers the `Moments` of the surfaces on `grids`, which are the model's first links."""

    grids: Sequence[SurfaceGrid]
    regions: int
    influence: Influence
    with_geometry: bool = True

    def empty(self) -> dict[str, Floats]:
        return {
            f"{name} of surface {number}": values
            for number, grid in enumerate(self.grids)
            for name, values in empty_moments(grid, self.regions, self.with_geometry)
            ._asdict()
            .items()
        }

    def by_surface(self, sums: Mapping[str, Floats]) -> list[Moments]:
        return [
            Moments(*(sums[f"{name} of surface {number}"] for name in Moments._fields))
            for number in range(len(self.grids))
        ]

    def add(self, residuals: Residuals, sums: dict[str, Floats]) -> None:
        weight = residuals.weight
        influence = np.empty((3, len(weight)))
        kernels.look_up_influence(self.influence.table, residuals.pull, influence)
        on_pull = weight * influence[kernels.PSI]
        on_width = weight * influence[kernels.WIDTH_SCORE]
        for number, own in enumerate(self.by_surface(sums)):
            where = residuals.in_cells(number, self.grids[number])
            sensitivity = residuals.sensitivities[number]
            kernels.add_geometry(*where, weight, sensitivity, influence, own.sums, own.geometry)
            kernels.add_scores(*where, on_pull * sensitivity, on_width, own.scores)


class SampleResiduals:
    """The jets in memory about a model, and how far the steps taken since have moved each.

    That is followed to first order, so a step costs one surface and not the whole chain.
    """

    def __init__(self, model: ResponseModel, sample: FitJets, threads: int) -> None:
        self._threads = threads
        self._blocks = list(map_in_order(model.residuals, sample.blocks, threads))
        self._steps: dict[int, Floats] = {}
        self._pull_lost = [np.zeros(len(block)) for block in sample.blocks]
        self._log_width_gained = [np.zeros(len(block)) for block in sample.blocks]

    def _in_parts(self, work: Callable[[range], ArraySums]) -> dict[str, Floats]:
        """The blocks are divided in the same way for any number of threads, so the sums repeat."""
        blocks = range(len(self._blocks))
        parts = [blocks[k : k + _BLOCKS_IN_A_PART] for k in blocks[::_BLOCKS_IN_A_PART]]
        threads = min(self._threads, len(parts))
        return reduce(operator.iadd, map_in_order(work, parts, threads)).arrays

    def measure(self, measurement: ResidualMeasurement) -> dict[str, Floats]:
        """On the jets as they were before any step."""

        def work(part: range) -> ArraySums:
            sums = measurement.empty()
            for block in part:
                measurement.add(self._blocks[block], sums)
            return ArraySums(sums)

        return self._in_parts(work)

    def set_step(self, number: int, step: Surface) -> None:
        """`step` is what has been added to the surface of this link, in place of any before."""
        earlier = self._steps.get(number, 0)
        self._steps[number] = step.coefficients
        change = Surface(step.grid, step.coefficients - earlier)

        def work(block: int) -> None:
            own = self._blocks[block]
            self._pull_lost[block] += own.value_of(change, number) * own.sensitivities[number]

        self._in_each_block(work)

    def widen(self, number: int, step: Surface) -> None:
        """`step` has been added to the logarithm of the width, in this link."""

        def work(block: int) -> None:
            self._log_width_gained[block] += self._blocks[block].value_of(step, number)

        self._in_each_block(work)

    def _in_each_block(self, work: Callable[[int], None]) -> None:
        list(map_in_order(work, range(len(self._blocks)), self._threads))

    def moved(self, number: int, grid: SurfaceGrid, regions: int) -> Floats:
        """Like the `scores` of this link's `Moments`, but of how far the jets have moved."""

        def work(part: range) -> ArraySums:
            scores = empty_scores(grid, regions)
            for block in part:
                own = self._blocks[block]
                size = np.abs(own.weight)
                on_centre = size * self._pull_lost[block] * own.sensitivities[number]
                on_width = size * self._log_width_gained[block]
                kernels.add_scores(*own.in_cells(number, grid), on_centre, on_width, scores)
            return ArraySums({"scores": scores})

        return self._in_parts(work)["scores"]
