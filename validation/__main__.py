"""Runs the grid of scenarios, prints its table, and fails if jetcal misses its limits."""

import argparse
import itertools
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.stats import binom

from validation.runs import Run, judge
from validation.scenarios import SCENARIOS

MOST_SILENTLY_WRONG, MOST_LOST = 0.01, 0.02
# The numbers of jets and of regions, and the seeds for each.
GRIDS = {
    "full": (list(itertools.product([20_000, 200_000, 2_000_000], [1, 82])), 20),
    "small": ([(20_000, 1), (200_000, 1), (100_000, 82)], 2),
}
# The small grid has too few runs to show 1%, so it fails only on an excess this unlikely.
_SMALL_GRID_CHANCE = 0.01


def plan(grid, first_seed, only):
    sizes, seeds = GRIDS[grid[0]][0], grid[1] or GRIDS[grid[0]][1]
    return [
        Run(number, unmatched, jets, regions, seed)
        for number, scenario in enumerate(SCENARIOS)
        if only in scenario.name
        for unmatched in ([False, True] if scenario.kept else [False])
        for jets, regions in sizes
        for seed in range(first_seed, first_seed + seeds)
    ]


def _counts(outcomes):
    uncut = [o for o in outcomes if not SCENARIOS[o.run.scenario].cuts]
    return {
        "Runs": len(outcomes),
        "Curve wrong, silently": sum(o.curve_silently_wrong for o in outcomes),
        "Curve wrong, with a warning": sum(o.curve_wrong_with_warning for o in outcomes),
        "Point wrong, silently": sum(o.point_silently_wrong for o in outcomes),
        "By chance": f"{sum(o.chance for o in outcomes):.1f}",
        "Cannot tell": sum(o.in_doubt for o in outcomes),
        "Bin lost with no cut": sum(o.bin_lost for o in uncut) if uncut else "",
    }


def print_table(outcomes):
    rows = {
        scenario.name: _counts(own)
        for number, scenario in enumerate(SCENARIOS)
        if (own := [o for o in outcomes if o.run.scenario == number])
    }
    rows["**All**"] = total = _counts(outcomes)
    print(f"| Scenario | {' | '.join(total)} |\n{'| --- ' * (len(total) + 1)}|")
    for name, counts in rows.items():
        print(f"| {name} | {' | '.join(map(str, counts.values()))} |")


def _within(name, failures, limit, strict):
    print(f"{name}: {sum(failures)} of {len(failures)} runs; the limit is {limit:.0%}")
    if strict:
        return sum(failures) <= limit * len(failures)
    return binom.sf(sum(failures) - 1, len(failures), limit) > _SMALL_GRID_CHANCE


def main():
    parser = argparse.ArgumentParser(prog="scripts/validate", description=__doc__)
    parser.add_argument("--size", choices=GRIDS, default="full")
    parser.add_argument("--seeds", type=int, help="seeds for each sample; 20 in the full grid")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="part of a scenario's name")
    arguments = parser.parse_args()
    runs = plan((arguments.size, arguments.seeds), arguments.first_seed, arguments.only)
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(judge, runs, chunksize=4))
    print_table(outcomes)
    print()
    for outcome in outcomes:
        run, scenario = outcome.run, SCENARIOS[outcome.run.scenario]
        if outcome.curve_wrong or (outcome.bin_lost and not scenario.cuts):
            what = "a bin is lost" if not outcome.curve_wrong else outcome.worst
            said = "warned" if outcome.curve_wrong_with_warning else "silent"
            print(f"{scenario.name}, {run.estimator}, {run}: {what}, {said}")
    silent = [o.curve_silently_wrong for o in outcomes]
    lost = [o.bin_lost for o in outcomes if not SCENARIOS[o.run.scenario].cuts]
    strict = arguments.size == "full"
    passed = [
        _within("Silently wrong", silent, MOST_SILENTLY_WRONG, strict),
        _within("A bin lost with no cut", lost, MOST_LOST, strict),
    ]
    return 0 if np.all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
