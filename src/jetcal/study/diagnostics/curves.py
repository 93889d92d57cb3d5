"""Warnings about the fitted curves and their range, and the reason when there are none."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from jetcal.base.findings import Finding
from jetcal.base.table import Table
from jetcal.calibration.points import POINT_JETS
from jetcal.calibration.region import RegionCalibration
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.validity import ABOVE, BELOW, INSIDE, OUTSIDE_BY, outside_by_warning
from jetcal.kernels import fill
from jetcal.response import status
from jetcal.response.binning import Binning
from jetcal.response.distributions import ratio
from jetcal.response.histogram_set import FIT, RAW, HistogramSet
from jetcal.response.region_response import RegionResponse
from jetcal.study.closure_table import regions_in
from jetcal.study.diagnostics.wording import count_and_share, in_regions, some_of, truth_ranges

# A misfit is named if it is this unlikely, which 2,000 regions reach by chance once in 50 runs,
# and if it is this large.
_MISFIT_CHANCE = 1e-5
_NOTABLE_MISFIT = 0.002
_MOST_NOTES = 8


def _notes(part: RegionCalibration, method: str, binning: Binning) -> Iterator[Finding]:
    if part.kind == "neighbour":
        yield Finding("few_jets", "too few jets for a curve: the nearest region's is used")
        return
    if part.kind == "raw":
        yield Finding(
            "few_jets",
            "too few jets for a curve, and flavours do not borrow one: the jets stay raw",
        )
        return
    fit = part.fit
    if part.kind in ("line", "constant"):
        shape = "a straight line" if part.kind == "line" else "a constant response"
        yield Finding("few_jets", f"too few jets for a spline: {shape} is fitted")
    misfit = np.abs(fit.pulls * fit.points.response_error / fit.points.response).max()
    if chdtrc(len(fit.points), (fit.pulls**2).sum()) < _MISFIT_CHANCE and misfit > _NOTABLE_MISFIT:
        yield Finding(
            "curve_misfit", "the curve does not describe the measured points; see the pulls"
        )
    if binning.bins and not binning.open_ended and binning.edges[-1] > 2 * fit.curve.x_range[1]:
        yield Finding(
            "extrapolated", "the jets run out well below the last edge, so the top is extrapolated"
        )
    if part.method_result.shortfall:
        yield Finding("method_shortfall", f"method {method}: {part.method_result.shortfall}")


def curve_warnings(step: BinnedStep, binning: Binning) -> list[Finding]:
    regions_by_note: dict[Finding, list[int]] = {}
    for region, part in enumerate(step.parts):
        for note in _notes(part, step.method, binning):
            regions_by_note.setdefault(note, []).append(region)
    name = step.estimator.name
    listed = [
        Finding(note.code, note + in_regions(step.regions, regions)).about(name)
        for note, regions in regions_by_note.items()
    ]
    listed.sort(key=lambda note: note.code == "method_shortfall")
    if len(listed) > _MOST_NOTES:
        # Only the shortfalls of a method can be so many, since each has its own figures.
        rest = f"{len(listed) - _MOST_NOTES} more such notes are in the calibration file"
        listed[_MOST_NOTES:] = [Finding("method_shortfall", rest).about(name)]
    return listed


def why_nothing_was_measured(responses: Sequence[RegionResponse]) -> str:
    words: Counter[str] = Counter()
    for response in responses:
        jets = POINT_JETS * response.estimator.fewest_jets
        words.update(response.measure(response.groups(jets, jets)).status)
    meanings = {**status.MEANINGS, status.OK: "the response is not significantly above zero"}
    jets = sum(response.cells.jets.sum() for response in responses)
    effective = sum(r.cells.pooled([(0, len(r.cells))]).effective_jets[0] for r in responses)
    weighted = (
        f", whose weights leave {effective:.0f} effective ones" if effective < jets / 2 else ""
    )
    reasons = [meanings[word] for word, _ in words.most_common()]
    return "; ".join([f"{jets:.0f} pairs in range{weighted}", *reasons])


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


def validity_warnings(step: BinnedStep, counts: dict[str, int]) -> list[Finding]:
    found = []
    pairs = sum(counts.values())
    if counts[OUTSIDE_BY] and step.outside == "raw":
        found.append(outside_by_warning(step, counts[OUTSIDE_BY], pairs))
    if (beyond := counts[BELOW] + counts[ABOVE]) > _NOTABLE_SHARE * pairs:
        found.append(
            Finding(
                "extrapolated",
                f"{step.estimator.name}: {count_and_share(beyond, pairs)} pairs have a truth "
                f"value outside the fitted range ({counts[BELOW]:,} below, {counts[ABOVE]:,} "
                "above), so their calibration is extrapolated",
            )
        )
    return found


def distortion_warnings(table: Table) -> list[Finding]:
    found = []
    for name in dict.fromkeys(table["estimator"][table["distorted"]].tolist()):
        rows = table.where(table["distorted"], estimator=name)
        bins = list(zip(rows["x_low"].tolist(), rows["x_high"].tolist(), strict=True))
        labels = [region.label for region in regions_in(rows)[1]]
        where = f" in {some_of(labels)}" if labels[0] else ""
        found.append(
            Finding(
                "frozen_factor",
                f"{name}: freezing the factor beyond the fitted range distorts the closure or "
                f"the resolution at {truth_ranges(bins)}{where}; try --extrapolation linear",
            )
        )
    return found
