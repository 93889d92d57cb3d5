"""The grid of scenarios for plain curves, its table and its limits."""

import itertools
from concurrent.futures import ProcessPoolExecutor

from validation.limits import is_within
from validation.runs import Run, judge
from validation.scenarios import SCENARIOS

MOST_SILENTLY_WRONG, MOST_LOST = 0.01, 0.02
# The numbers of jets and of regions, and the seeds for each.
GRIDS = {
    "full": (list(itertools.product([20_000, 200_000, 2_000_000], [1, 82])), 20),
    "small": ([(20_000, 1), (200_000, 1), (100_000, 82)], 2),
}


def plan(size, seeds, first_seed, only):
    sizes, usual_seeds = GRIDS[size]
    return [
        Run(number, unmatched, jets, regions, seed)
        for number, scenario in enumerate(SCENARIOS)
        if only in scenario.name
        for unmatched in ([False, True] if scenario.kept else [False])
        for jets, regions in sizes
        for seed in range(first_seed, first_seed + (seeds or usual_seeds))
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


def run(runs, strict):
    """Whether each limit is kept."""
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(judge, runs, chunksize=4))
    print_table(outcomes)
    print()
    for outcome in outcomes:
        scenario = SCENARIOS[outcome.run.scenario]
        if outcome.curve_wrong or (outcome.bin_lost and not scenario.cuts):
            what = "a bin is lost" if not outcome.curve_wrong else outcome.worst
            said = "warned" if outcome.curve_wrong_with_warning else "silent"
            print(f"{scenario.name}, {outcome.run.estimator}, {outcome.run}: {what}, {said}")
    silent = [o.curve_silently_wrong for o in outcomes]
    lost = [o.bin_lost for o in outcomes if not SCENARIOS[o.run.scenario].cuts]
    return [
        is_within("Runs silently wrong", silent, MOST_SILENTLY_WRONG, strict),
        is_within("Runs with a bin lost and no cut", lost, MOST_LOST, strict),
    ]
