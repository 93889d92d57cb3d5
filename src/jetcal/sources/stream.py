"""One stream of pairs, over which a study makes any number of passes.

A pass reads the pairs, drops any that are vetoed, calibrates them with the steps so far, and
measures something.
"""

import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import IO, Any, Generic, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Bools, Floats
from jetcal.base.errors import JetcalError
from jetcal.calibration.steps.step import Step, apply_steps
from jetcal.execution import cluster
from jetcal.execution.engine import Engine
from jetcal.execution.job import Task, Total
from jetcal.kernels.locate import Indices
from jetcal.response.pairs import CutFlow, Pairs, add_cutflow
from jetcal.response.regions import Regions

# Beyond this, the scratch file is hardly slower while the system has room to cache it.
MEMORY_BYTES = 16 << 20
# The scratch file leaves this much of its disk free.
_DISK_RESERVE_BYTES = 1 << 30


VETOED = "biased by a threshold in part of a feature"
"""Their fate in the cut flow."""


Keep = Literal["never", "locally", "anywhere"]
"""Where pairs wait for the next pass: ``never`` if there is one pass or reading costs nothing,
only ``locally`` for two, since a cluster's workers may have little disk, and else ``anywhere``."""


class PairMeasurement(Protocol[Total]):
    """`prepare` runs in parallel, and `add` on one thread in the order of the input."""

    def empty(self) -> Total: ...

    def prepare(self, pairs: Pairs) -> Any: ...

    def add(self, prepared: Any, total: Total, /) -> None: ...


def locate_slices(slices: Regions, is_folded: bool, pairs: Pairs) -> Indices:
    name = slices.names[-1]
    folded = {name: np.abs(pairs.variables[name])} if is_folded else {}
    return slices.locate(pairs.variables | folded, len(pairs.truth))


@dataclass(frozen=True)
class Veto:
    """In each of `slices`, only truth values from `lowest` to below `highest` are kept.

    The slices are the study's regions, each divided along one variable, which comes last. If
    `is_folded`, that variable is taken without its sign.
    """

    slices: Regions
    lowest: Floats
    highest: Floats
    is_folded: bool

    def hits(self, pairs: Pairs) -> Bools:
        own = locate_slices(self.slices, self.is_folded, pairs)
        lowest = self.lowest.take(own, mode="clip")
        highest = self.highest.take(own, mode="clip")
        is_biased = (pairs.truth < lowest) | (pairs.truth >= highest)
        return np.asarray((own < self.slices.count) & is_biased)

    def apply(self, pairs: Pairs) -> Pairs:
        hits = self.hits(pairs)
        cutflow: CutFlow = {}
        add_cutflow(cutflow, pairs.cutflow)
        add_cutflow(cutflow, {"pairs": {VETOED: int((hits & ~np.isnan(pairs.reco)).sum())}})
        return replace(pairs.rows(~hits), cutflow=cutflow)


@dataclass(frozen=True)
class _Pass(Generic[Total]):
    """The `Job` that an engine runs. With no `read`, a task is its pairs already."""

    read: Callable[[Any], Pairs] | None
    vetoes: Sequence[Veto]
    steps: Sequence[Step]
    measurement: PairMeasurement[Total]
    entries_per_dask_task = 2_000_000

    def empty(self) -> Total:
        return self.measurement.empty()

    def load(self, task: Any) -> Any:
        pairs = self.read(task) if self.read else task
        for veto in self.vetoes:
            pairs = veto.apply(pairs)
        reco = apply_steps(self.steps, pairs.reco, pairs.variables)
        return self.measurement.prepare(replace(pairs, reco=reco))

    def add(self, loaded: Any, total: Total) -> None:
        self.measurement.add(loaded, total)


@dataclass(frozen=True)
class _Spilled:
    """Pairs whose columns lie one after another in the scratch file, from `position` on."""

    position: int
    rows: int
    emptied: Pairs


class PairStream:
    """`read` gives the pairs of each of `tasks`. No pass sees those that `vetoes` hit.

    What was read is kept in memory, and beyond `MEMORY_BYTES` in a scratch file. That file has no
    name, so it goes even if the process is killed. Pairs with no room on the disk are read again.
    """

    def __init__(
        self,
        read: Callable[[Any], Pairs],
        tasks: Sequence[Task],
        keep: Keep = "never",
    ) -> None:
        self.vetoes: Sequence[Veto] = ()
        self._read = read
        self.tasks = tasks
        self._keep = keep
        self._kept: dict[Task, Pairs | _Spilled] = {}
        self._room = MEMORY_BYTES
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        self._on_workers: Sequence[Task] | None = None

    def run_pass(
        self,
        engine: Engine,
        stage: str,
        measurement: PairMeasurement[Total],
        steps: Sequence[Step] = (),
    ) -> Total:
        """Make the measurement on all pairs, with their reco value after `steps`."""
        read: Callable[[Any], Pairs] | None = self._read
        tasks = self.tasks
        if engine.client is None and self._keep != "never":
            read = self._read_once
        elif self._keep == "anywhere":
            if self._on_workers is None:
                self._on_workers = cluster.keep_on_workers(engine.client, self._read, tasks)
            read = None
            tasks = self._on_workers
        return engine.run(stage, _Pass(read, self.vetoes, steps, measurement), tasks)

    def __iter__(self) -> Iterator[Pairs]:
        """The pairs of each task as they were read, on this thread."""
        return map(self._read if self._keep == "never" else self._read_once, self.tasks)

    def _read_once(self, task: Task) -> Pairs:
        kept = self._kept.get(task)
        if kept is not None:
            return kept if isinstance(kept, Pairs) else self._read_back(kept)
        pairs = self._read(task)
        with self._lock:
            if pairs.nbytes <= self._room:
                self._room -= pairs.nbytes
                self._kept[task] = pairs
            else:
                with suppress(OSError):
                    self._spill(task, pairs)
        return pairs

    def _spill(self, task: Any, pairs: Pairs) -> None:
        if shutil.disk_usage(tempfile.gettempdir()).free < _DISK_RESERVE_BYTES + pairs.nbytes:
            return
        file = self._file = self._file or tempfile.TemporaryFile(prefix="jetcal-")  # noqa: SIM115
        position = file.seek(0, os.SEEK_END)

        def write(column: NDArray[Any]) -> NDArray[Any]:
            file.write(np.ascontiguousarray(column).data)
            return np.empty(0, column.dtype)

        emptied = pairs.map_columns(write)
        file.flush()
        self._kept[task] = _Spilled(position, len(pairs.truth), emptied)

    def _read_back(self, spilled: _Spilled) -> Pairs:
        file: Any = self._file

        def read(empty: NDArray[Any]) -> NDArray[Any]:
            column = np.empty(spilled.rows, empty.dtype)
            if file.readinto(column) != column.nbytes:
                raise JetcalError(f"a scratch file in {tempfile.gettempdir()} was cut short")
            return column

        with self._lock:
            file.seek(spilled.position)
            return spilled.emptied.map_columns(read)

    def close(self) -> None:
        self._kept.clear()
        self._on_workers = None
        if self._file:
            with suppress(OSError):  # Closing tries again to write what a full disk refused.
                self._file.close()
