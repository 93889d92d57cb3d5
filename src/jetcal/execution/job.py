"""The work of one pass over the jets, in tasks that any thread or process can do."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from numpy.typing import NDArray

from jetcal.base.arrays import Floats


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


@dataclass
class ArraySums:
    arrays: dict[str, Floats]

    def __add__(self, other: "ArraySums") -> "ArraySums":
        return ArraySums({name: own + other.arrays[name] for name, own in self.arrays.items()})

    def __iadd__(self, other: "ArraySums") -> "ArraySums":
        self.add(other)
        return self

    def pack(self) -> "ArraySums":
        return self

    def add(self, packed: "ArraySums") -> None:
        self.add_arrays(packed.arrays)

    def to_arrays(self) -> dict[str, Floats]:
        return self.arrays

    def add_arrays(self, arrays: Mapping[str, Floats]) -> None:
        for name, own in self.arrays.items():
            own += arrays[name]
