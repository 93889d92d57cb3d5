"""The simplest thing that a pass can gather: named arrays that add."""

from collections.abc import Mapping
from dataclasses import dataclass

from jetcal.base.arrays import Floats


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
