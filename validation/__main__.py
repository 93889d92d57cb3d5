"""Runs the grids of scenarios, prints their tables, and fails if jetcal misses its limits."""

import argparse
import sys

from validation import curve_grid
from validation.chains import grid as chain_grid

GRIDS = {"curves": curve_grid, "chains": chain_grid}


def main():
    parser = argparse.ArgumentParser(prog="scripts/validate", description=__doc__)
    parser.add_argument("--grid", choices=GRIDS, help="only this one; by default both")
    parser.add_argument("--size", choices=("full", "small"), default="full")
    parser.add_argument("--seeds", type=int, help="seeds for each sample, in place of the grid's")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="part of a scenario's name")
    arguments = parser.parse_args()
    passed = []
    for name in [arguments.grid] if arguments.grid else GRIDS:
        runs = GRIDS[name].plan(
            arguments.size, arguments.seeds, arguments.first_seed, arguments.only
        )
        if runs:
            passed += GRIDS[name].run(runs, strict=arguments.size == "full")
    if not passed:
        parser.error(f"no scenario has {arguments.only!r} in its name")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
