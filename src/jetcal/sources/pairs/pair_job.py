"""A pass over pairs: read them, calibrate them with the steps so far, and measure something."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol

from jetcal.calibration.chain import apply_steps
from jetcal.calibration.steps.step import Step
from jetcal.execution.job import Total
from jetcal.response.pairs import Pairs


class PairMeasurement(Protocol[Total]):
    """`prepare` runs in parallel, and `add` on one thread in the order of the input."""

    def empty(self) -> Total: ...

    def prepare(self, pairs: Pairs) -> Any: ...

    def add(self, prepared: Any, total: Total, /) -> None: ...


@dataclass(frozen=True)
class PairJob(Generic[Total]):
    """`measurement` sees the pairs with their reco value after `steps`."""

    read: Callable[[Any], Pairs]
    measurement: PairMeasurement[Total]
    steps: Sequence[Step] = ()
    entries_per_dask_task = 2_000_000

    def empty(self) -> Total:
        return self.measurement.empty()

    def load(self, task: Any) -> Any:
        pairs = self.read(task)
        reco = apply_steps(self.steps, pairs.reco, pairs.variables)
        return self.measurement.prepare(replace(pairs, reco=reco))

    def add(self, loaded: Any, total: Total) -> None:
        self.measurement.add(loaded, total)
