"""The work of one pass over the jets, in tasks that any thread or process can do."""

from collections.abc import Mapping
from typing import Any, Protocol, TypeVar

from numpy.typing import NDArray


class Task(Protocol):
    @property
    def entries(self) -> int:
        """A measure of the work, in events or jets."""


class Sums(Protocol):
    """What a pass gathers. Sums of any two sets of jets add up to those of both together."""

    def pack(self) -> Any:
        """A compact form to send between processes. Two of them can be added with ``+``."""

    def add(self, packed: Any, /) -> None: ...

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """The contents, for a checkpoint."""

    def add_arrays(self, arrays: Mapping[str, NDArray[Any]]) -> None: ...


Total = TypeVar("Total", bound=Sums)


class Job(Protocol[Total]):
    """`load` does the heavy part, in parallel. `add` follows in task order, on one thread."""

    @property
    def entries_per_dask_task(self) -> int: ...

    def empty(self) -> Total: ...

    def load(self, task: Any) -> Any: ...

    def add(self, loaded: Any, total: Total) -> None: ...
