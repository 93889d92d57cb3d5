"""Warnings about the fitted curves, and the reason when there are none."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from jetcal.calibration.data import CalibrationData
from jetcal.calibration.points import POINT_JETS
from jetcal.calibration.region import RegionCalibration
from jetcal.response import status
from jetcal.response.binning import Binning
from jetcal.response.reading import Reading
from jetcal.study.diagnostics.wording import in_regions

# A misfit is named if it is this unlikely, which 2,000 regions reach by chance once in 50 runs,
# and if it is this large.
_MISFIT_CHANCE, _NOTABLE_MISFIT = 1e-5, 0.002
_MOST_NOTES = 8


def other_raw_value(calibration: CalibrationData, reco: str | None) -> list[str]:
    derived = {item.get("reco") for item in calibration.provenance.get("inputs", [])} - {None, ""}
    if not (reco and derived) or reco in derived:
        return []
    return [f"the calibration was derived for reco = {min(derived)}, but is applied to {reco}"]


def _notes(part: RegionCalibration, method: str, binning: Binning) -> Iterator[str]:
    if part.kind == "neighbour":
        yield "too few jets for a curve: the nearest region's is used"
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
    if part.outcome.shortfall:
        yield f"method {method}: {part.outcome.shortfall}"


def curve_warnings(calibration: CalibrationData, binning: Binning) -> list[str]:
    regions_by_note: dict[str, list[int]] = {}
    for region, part in enumerate(calibration.parts):
        for note in _notes(part, calibration.method, binning):
            regions_by_note.setdefault(note, []).append(region)
    name = calibration.estimator.name
    listed = [
        f"{name}: {note}{in_regions(calibration.regions, regions)}"
        for note, regions in regions_by_note.items()
    ]
    if (more := len(listed) - _MOST_NOTES) > 0:
        listed[_MOST_NOTES:] = [f"{name}: {more} more such notes are in the calibration file"]
    return listed


def why_nothing_was_measured(readings: Sequence[Reading]) -> str:
    words: Counter[str] = Counter()
    for reading in readings:
        jets = POINT_JETS * reading.estimator.fewest_jets
        words.update(reading.measure(reading.groups(jets, jets)).status)
    meanings = {**status.MEANINGS, status.OK: "the response is not significantly above zero"}
    jets = sum(reading.cells.jets.sum() for reading in readings)
    effective = sum(r.cells.pooled([(0, len(r.cells))]).effective_jets[0] for r in readings)
    weighted = (
        f", whose weights leave {effective:.0f} effective ones" if effective < jets / 2 else ""
    )
    reasons = [meanings[word] for word, _ in words.most_common()]
    return "; ".join([f"{jets:.0f} pairs in range{weighted}", *reasons])
