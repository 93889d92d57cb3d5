"""Pairs from files, read once and kept for all passes: in this process or on Dask's workers."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

from jetcal.execution import cluster
from jetcal.execution.engine import Engine
from jetcal.execution.job import Task
from jetcal.response.pairs import Pairs
from jetcal.sources.pairs.pair_store import PairStore


def _as_it_is(pairs: Pairs) -> Pairs:
    return pairs


class KeptPairs:
    """`read` gives the pairs of each of `tasks`.

    They are kept here unless there is only one pass, and on a cluster only if there are many:
    workers may have little disk, and reading twice costs little.
    """

    def __init__(
        self,
        read: Callable[[Any], Pairs],
        tasks: Sequence[Task],
        passes: Literal["one", "two", "many"],
    ) -> None:
        self._read, self._tasks, self._passes = read, tasks, passes
        self._store = PairStore(read)
        self._on_cluster: Sequence[Task] | None = None

    def pairs_of(self, engine: Engine) -> tuple[Callable[[Any], Pairs], Sequence[Task]]:
        if engine.client is None and self._passes != "one":
            return self._store.get, self._tasks
        if engine.client is None or self._passes != "many":
            return self._read, self._tasks
        if self._on_cluster is None:
            self._on_cluster = cluster.keep_on_workers(engine.client, self._read, self._tasks)
        return _as_it_is, self._on_cluster

    def close(self) -> None:
        self._store.close()
        self._on_cluster = None
