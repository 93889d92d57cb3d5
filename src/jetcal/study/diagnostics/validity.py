"""Jets beyond the edges of a calibration's validity, and bins that the frozen factor distorts."""

import itertools

import numpy as np

from jetcal.base.table import Table
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.validity import ABOVE, BELOW, INSIDE, OUTSIDE_BY, outside_by_warning
from jetcal.kernels import fill
from jetcal.response.distributions import ratio
from jetcal.response.histogram_set import FIT, RAW, HistogramSet
from jetcal.study.closure_table import regions_in
from jetcal.study.diagnostics.wording import count_and_share, some_of, truth_ranges

# The last few jets of a falling spectrum always lie beyond the last point.
_NOTABLE_SHARE = 0.01


def count_by_validity(step: BinnedStep, filled: HistogramSet) -> dict[str, int]:
    """The pairs of a study, by where their truth value and their variables lie."""
    regions = filled.binning.regions
    counts = dict.fromkeys((INSIDE, BELOW, ABOVE), 0)
    # A toy's fit has jets of its own, beyond the bins that were asked for.
    names = [RAW] if filled.fitted.is_toy or FIT not in filled.histograms else [RAW, FIT]
    for name, region in itertools.product(names, range(regions.count)):
        own = step.served_regions.containing(regions[region])
        # A region across several curves is held to their median range.
        parts = step.parts if own is None else [step.parts[own]]
        low, high = np.median([part.fit.curve.x_range for part in parts], axis=0)
        sums = filled.histograms[name].sums[region]
        x = ratio(sums[:, fill.WX], sums[:, fill.W])
        below = x < low
        above = x > high
        for fate, cells in ((BELOW, below), (ABOVE, above), (INSIDE, ~below & ~above)):
            counts[fate] += int(sums[cells, fill.JETS].sum())
    if step.regions == regions:
        return counts | {OUTSIDE_BY: filled.cutflow.get("pairs", {}).get(OUTSIDE_BY, 0)}
    # In other bins such jets are in the histograms, and the pass has counted them.
    outside = filled.cutflow.get("calibration", {}).get(OUTSIDE_BY, 0)
    return counts | {INSIDE: max(counts[INSIDE] - outside, 0), OUTSIDE_BY: outside}


def validity_warnings(step: BinnedStep, counts: dict[str, int]) -> list[str]:
    found = []
    pairs = sum(counts.values())
    if counts[OUTSIDE_BY] and step.outside == "raw":
        found.append(outside_by_warning(step, counts[OUTSIDE_BY], pairs))
    if (beyond := counts[BELOW] + counts[ABOVE]) > _NOTABLE_SHARE * pairs:
        found.append(
            f"{step.estimator.name}: {count_and_share(beyond, pairs)} pairs have a truth "
            f"value outside the fitted range ({counts[BELOW]:,} below, {counts[ABOVE]:,} above), "
            "so their calibration is extrapolated"
        )
    return found


def distortion_warnings(table: Table) -> list[str]:
    found = []
    for name in dict.fromkeys(table["estimator"][table["distorted"]].tolist()):
        rows = table.where(table["distorted"], estimator=name)
        bins = list(zip(rows["x_low"].tolist(), rows["x_high"].tolist(), strict=True))
        labels = [region.label for region in regions_in(rows)[1]]
        where = f" in {len(labels)} regions ({some_of(labels)})" if labels[0] else ""
        found.append(
            f"{name}: freezing the factor beyond the fitted range distorts the closure or the "
            f"resolution at {truth_ranges(bins)}{where}; try linear extrapolation"
        )
    return found
