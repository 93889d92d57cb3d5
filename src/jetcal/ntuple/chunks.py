"""Dividing a tree into ranges of entries that are read one at a time."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

from jetcal.ntuple.expressions.nodes import Branch
from jetcal.ntuple.formats.columns import Column

JETS_PER_CHUNK = 400_000
SAMPLE_ENTRIES = 2000


def entries_per_chunk(sample: Mapping[Branch, Column], entries: int) -> int:
    """How many entries like those of the sample hold about `JETS_PER_CHUNK` jets."""
    longest = max(entries, *(len(column.values) for column in sample.values()), 1)
    return max(JETS_PER_CHUNK * max(entries, 1) // longest, 1)


def entry_ranges(
    start: int, stop: int, boundaries: Sequence[int], size: int
) -> list[tuple[int, int]]:
    """Ranges of about `size` entries, which end at `boundaries` unless those are far apart."""
    edges = [start]
    for previous, edge in pairwise([start, *(b for b in boundaries if start < b < stop), stop]):
        if edge - edges[-1] > size and previous > edges[-1]:
            edges.append(previous)
        # Each piece of a cluster unpacks all of it, so only a very large one is split.
        if edge - previous > 4 * size:
            pieces = -((previous - edge) // (2 * size))
            edges += [previous + (edge - previous) * i // pieces for i in range(1, pieces + 1)]
    return list(pairwise(edges if edges[-1] == stop else [*edges, stop]))
