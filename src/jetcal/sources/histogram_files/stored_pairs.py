"""The pairs that a histogram file also holds, if its calibration needs many passes over them.

A job array then has to run only once. The tree ``pairs`` has one basket for each chunk that was
read, and branches that are numbered, since the names of variables may hold any character.
"""

import itertools
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from jetcal.base.files import PathLike
from jetcal.response.pairs import Pairs
from jetcal.sources.histogram_files.root_file import open_histogram_file

_TREE, _COLUMN_NAMES = "pairs", "jetcal_pair_columns"


@dataclass(frozen=True)
class StoredChunk:
    path: str
    start: int
    stop: int

    @property
    def entries(self) -> int:
        return self.stop - self.start


def write_pairs(file: Any, chunks: Iterable[Pairs]) -> None:
    """Write to a file that uproot has open. Every chunk must have the columns of the first."""
    names: list[str] = []
    for pairs in chunks:
        columns = pairs.columns()
        if not names:
            names, file[_COLUMN_NAMES] = list(columns), json.dumps(list(columns))
            file.mktree(_TREE, {f"column{k}": columns[name].dtype for k, name in enumerate(names)})
        if len(pairs.truth):
            file[_TREE].extend({f"column{k}": columns[name] for k, name in enumerate(names)})


@dataclass(frozen=True)
class StoredPairs:
    """The pairs of several files, with the columns that they all have."""

    names: tuple[str, ...]

    @classmethod
    def survey(cls, paths: Sequence[PathLike]) -> tuple["StoredPairs", list[StoredChunk]]:
        chunks, names = [], None
        for path in paths:
            with open_histogram_file(path, verify=False) as file:
                if _TREE in file:
                    own = json.loads(str(file[_COLUMN_NAMES]))
                    names = own if names is None else [name for name in names if name in own]
                    edges = itertools.pairwise(file[_TREE]["column0"].entry_offsets)
                    chunks += [StoredChunk(str(path), *ends) for ends in edges if ends[1] > ends[0]]
        return cls(tuple(names or ())), chunks

    def read(self, chunk: StoredChunk) -> Pairs:
        with open_histogram_file(chunk.path, verify=False) as file:
            own, tree = json.loads(str(file[_COLUMN_NAMES])), file[_TREE]
            branches = {name: tree[f"column{own.index(name)}"] for name in self.names}
            ends = {"entry_start": chunk.start, "entry_stop": chunk.stop, "library": "np"}
            return Pairs.from_columns({name: b.array(**ends) for name, b in branches.items()})
