"""The grid of scenarios for chains, its table and its limits."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

from validation.chains.runs import PLANTED_ERRORS, Run, judge
from validation.chains.scenarios import SCENARIOS
from validation.limits import is_within

MOST_SILENTLY_WRONG, MOST_FALSE_ALARMS, MOST_MISSED, MOST_LARGE_SOURCES = 0.002, 0.025, 0.05, 0.01
# The seeds for each number of jets. They take the three estimators in turn.
SIZES = {"full": {20_000: 6, 150_000: 6, 1_000_000: 1}, "small": {60_000: 1}}


def plan(size, seeds, first_seed, only):
    runs = []
    for number, scenario in enumerate(SCENARIOS):
        if only not in scenario.name:
            continue
        if not scenario.is_available:
            print(f"Skipped, for want of the official correction: {scenario.name}")
            continue
        # Each scenario starts at another seed, so that even one seed each tries every estimator.
        first = first_seed + number
        for jets, usual in SIZES[size].items():
            runs += [Run(number, jets, seed) for seed in range(first, first + (seeds or usual))]
    return runs


def _mean(outcomes, name):
    return np.mean([getattr(outcome, name) for outcome in outcomes])


def _row(outcomes):
    planted = [failed for outcome in outcomes for _, failed in outcome.planted]
    return {
        "Runs": len(outcomes),
        "Wrong": f"{_mean(outcomes, 'wrong'):.2%}",
        "Silently": f"{_mean(outcomes, 'silently_wrong'):.2%}",
        "In the worst run": f"{max(outcome.silently_wrong for outcome in outcomes):.2%}",
        "Right ones failed": sum(outcome.right_fails for outcome in outcomes),
        "Planted errors missed": f"{planted.count(False)} of {len(planted)}",
        "NonClosure above 0.5%": f"{_mean(outcomes, 'large_source'):.1%}",
    }


def print_table(groups):
    rows = {name: _row(outcomes) for name, outcomes in groups.items()}
    heads = list(rows["**All**"])
    print(f"| Scenario | {' | '.join(heads)} |\n{'| --- ' * (len(heads) + 1)}|")
    for name, row in rows.items():
        print(f"| {name} | {' | '.join(map(str, row.values()))} |")
    print()


def _is_rarely_wrong(name, outcomes, strict):
    """A single run is noisy, since one crack that is missed has up to 1% of the jets."""
    share = _mean(outcomes, "silently_wrong")
    if share >= MOST_SILENTLY_WRONG:
        print(f"{name}: {share:.2%} are silently wrong; the limit is {MOST_SILENTLY_WRONG:.1%}")
    return share < MOST_SILENTLY_WRONG or not strict


def run(runs, strict):
    """Whether each limit is kept. Unless `strict`, the scenarios are judged only together."""
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(judge, runs))
    by_scenario, by_size = {}, {}
    for outcome in outcomes:
        by_scenario.setdefault(SCENARIOS[outcome.run.scenario].name, []).append(outcome)
        by_size.setdefault(f"*All of {outcome.run.jets:,} jets*", []).append(outcome)
    print_table(by_scenario | by_size | {"**All**": outcomes})
    planted = [each for outcome in outcomes for each in outcome.planted]
    faintest = [not failed for errors, failed in planted if errors < PLANTED_ERRORS[0] + 1]
    print(f"Of those within one error of the faintest, missed: {sum(faintest)} of {len(faintest)}")
    large = _mean(by_scenario.get("smooth", outcomes), "large_source")
    print(
        f"Large NonClosure on a smooth detector: {large:.2%}; the limit is {MOST_LARGE_SOURCES:.0%}"
    )
    return [
        *(_is_rarely_wrong(name, own, strict) for name, own in by_scenario.items()),
        _is_rarely_wrong("All", outcomes, strict=True),
        is_within(
            "Right ones failed", [o.right_fails for o in outcomes], MOST_FALSE_ALARMS, strict
        ),
        is_within("Planted errors missed", [not f for _, f in planted], MOST_MISSED, strict),
        large < MOST_LARGE_SOURCES,
    ]
