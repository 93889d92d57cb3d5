"""Boosted trees against jetcal, and jetcal on top of them, for the table of docs/choosing.md.

Run it as ``python -m validation.boosted_trees``. It needs the Pythia sample and scikit-learn.
"""

import warnings

import numpy as np
from scipy.special import ndtr

import jetcal
from benchmarks.chains import boosted_trees, derived, pythia_jets

RANGES = ((20, 30), (50, 100), (200, 400))
# The slope of the centre against truth is read from this many slices of a range.
_SLICES = 4


def closure_and_resolution(truth, calibrated):
    """The width is divided by the slope against truth, so shrinking to the mean gains nothing."""
    slices = np.array_split(np.argsort(truth), _SLICES)
    x, centre = ([np.median(values[own]) for own in slices] for values in (truth, calibrated))
    slope, intercept = np.polyfit(x, centre, 1)
    deviations = (calibrated - slope * truth - intercept) / truth
    return np.median(calibrated / truth), np.ptp(np.quantile(deviations, ndtr([-1, 1]))) / 2 / slope


def main():
    truth, reco, variables = pythia_jets()
    # Jets stand in the order of their events, so blocks of them keep the events apart.
    first, second, held_out = (
        (truth[rows], reco[rows], {name: values[rows] for name, values in variables.items()})
        for rows in np.array_split(np.arange(len(truth)), 3)
    )
    trees = boosted_trees(*first)
    with warnings.catch_warnings(action="ignore"):
        on_top = jetcal.derive(second[0], trees(*second[1:]), reco_threshold="none")
        results = {
            "jetcal": derived(*first).apply(held_out[1], **held_out[2]),
            "Boosted trees": trees(*held_out[1:]),
            "A curve on top of the trees": on_top.apply(trees(*held_out[1:])),
        }
    for name, calibrated in results.items():
        ranges = ((held_out[0] > low) & (held_out[0] < high) for low, high in RANGES)
        found = (closure_and_resolution(held_out[0][own], calibrated[own]) for own in ranges)
        print(f"| {name} |", " | ".join(f"{c:.3f}, {width:.3f}" for c, width in found), "|")


if __name__ == "__main__":
    main()
