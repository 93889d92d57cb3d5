"""Warnings about the fitted curves, and the reason when there are none."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from jetcal.calibration.points import POINT_JETS
from jetcal.calibration.region import RegionCalibration
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.response import status
from jetcal.response.binning import Binning
from jetcal.response.region_response import RegionResponse
from jetcal.study.diagnostics.wording import in_regions

# A misfit is named if it is this unlikely, which 2,000 regions reach by chance once in 50 runs,
# and if it is this large.
_MISFIT_CHANCE = 1e-5
_NOTABLE_MISFIT = 0.002
_MOST_NOTES = 8


def _notes(part: RegionCalibration, method: str, binning: Binning) -> Iterator[str]:
    if part.kind == "neighbour":
        yield "too few jets for a curve: the nearest region's is used"
        return
    if part.kind == "raw":
        yield "too few jets for a curve, and flavours do not borrow one: the jets stay raw"
        return
    fit = part.fit
    if part.kind in ("line", "constant"):
        shape = "a straight line" if part.kind == "line" else "a constant response"
        yield f"too few jets for a spline: {shape} is fitted"
    misfit = np.abs(fit.pulls * fit.points.response_error / fit.points.response).max()
    if chdtrc(len(fit.points), (fit.pulls**2).sum()) < _MISFIT_CHANCE and misfit > _NOTABLE_MISFIT:
        yield "the curve does not describe the measured points; see the pulls"
    if binning.bins and not binning.open_ended and binning.edges[-1] > 2 * fit.curve.x_range[1]:
        yield "the jets run out well below the last edge, so the top is extrapolated"
    if part.method_result.shortfall:
        yield f"method {method}: {part.method_result.shortfall}"


def curve_warnings(step: BinnedStep, binning: Binning) -> list[str]:
    regions_by_note: dict[str, list[int]] = {}
    for region, part in enumerate(step.parts):
        for note in _notes(part, step.method, binning):
            regions_by_note.setdefault(note, []).append(region)
    name = step.estimator.name
    listed = [
        f"{name}: {note}{in_regions(step.regions, regions)}"
        for note, regions in regions_by_note.items()
    ]
    if (more := len(listed) - _MOST_NOTES) > 0:
        listed[_MOST_NOTES:] = [f"{name}: {more} more such notes are in the calibration file"]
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
