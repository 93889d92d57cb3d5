"""Whether a rate of failures keeps its limit."""

from scipy.stats import binom

# A small grid has too few runs to show a rate, so it fails only on an excess this unlikely.
_SMALL_GRID_CHANCE = 0.01


def is_within(name, failures, limit, strict):
    print(f"{name}: {sum(failures)} of {len(failures)}; the limit is {100 * limit:g}%")
    if strict:
        return sum(failures) <= limit * len(failures)
    return binom.sf(sum(failures) - 1, len(failures), limit) > _SMALL_GRID_CHANCE
