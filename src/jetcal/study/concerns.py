"""What a user should know before trusting a result, in words."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtrc

from jetcal.calibration.data import CalibrationData
from jetcal.calibration.fit import Fit
from jetcal.calibration.points import Points
from jetcal.kernels import fill
from jetcal.response import diagnostics, status
from jetcal.response.binning import Binning
from jetcal.response.grouping import group_cells
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.reading import Reading
from jetcal.response.regions import Regions

_MEV_FROM = 5000
_NAMED = 3
_NOTABLE_KINK = 0.08


def some_of(items: Sequence[str]) -> str:
    """The first few items, and how many more there are."""
    more = f" and {len(items) - _NAMED} more" if len(items) > _NAMED else ""
    return "; ".join(items[:_NAMED]) + more


def input_names(inputs: Sequence[dict[str, Any]]) -> str:
    return some_of(list(dict.fromkeys(item["path"] for item in inputs))) or "the sample"


def _in_regions(regions: Regions, indices: Sequence[int]) -> str:
    if not regions.names:
        return ""
    names = some_of([regions.label(index) for index in indices])
    return f" in {len(indices)} of {regions.count} regions ({names})"


def unit_concerns(histogram: ResponseHistogram) -> list[str]:
    sums = histogram.sums.sum(axis=0)
    jets, edges = sums[:, fill.JETS], np.array(histogram.binning.edges)
    spectrum = np.cumsum(histogram.spectrum.sum(axis=0))
    if not spectrum[-1]:
        return []
    reco = fill.SPECTRUM_EDGES[
        min(np.searchsorted(spectrum, spectrum[-1] / 2), fill.SPECTRUM_BINS - 2)
    ]
    truth = edges[np.searchsorted(np.cumsum(jets), jets.sum() / 2)] if jets.any() else 0
    large = [name for name, value in (("truth", truth), ("reco", reco)) if value > _MEV_FROM]
    if not large:
        return []
    return [
        f"the {' and '.join(large)} values look like MeV (median {max(truth, reco):.3g}); "
        "if they are, say so with unit = MeV, or divide by 1000"
    ]


def sample_concerns(histogram: ResponseHistogram) -> list[str]:
    binning = histogram.binning
    found: dict[str, list[str]] = {"modes": [], "weight": []}
    for region in range(binning.regions.count):
        cells = histogram.cells(region)
        groups = group_cells(cells, (0, len(cells)), 300, 3000)
        single = [(cell, cell + 1) for cell in range(len(cells))]
        checks = (
            ("modes", groups, diagnostics.multimodal(cells.pooled(groups))),
            ("weight", single, diagnostics.dominated_by_one_weight(cells)),
        )
        for kind, spans, flagged in checks:
            for row in np.flatnonzero(flagged).tolist():
                low, high = binning.bounds(spans[row])
                place = [f"x {low:.4g} to {high:.4g}", binning.regions.label(region)]
                found[kind].append(", ".join(filter(None, place)))
    messages = {
        "modes": "the response is multimodal, so no one centre describes it, at {}",
        "weight": "a dominant weight makes the value and its error unreliable at {}",
    }
    listed = [messages[kind].format(some_of(places)) for kind, places in found.items() if places]
    return [*unit_concerns(histogram), *listed]


def other_raw_value(calibration: CalibrationData, reco: str | None) -> list[str]:
    derived = {item.get("reco") for item in calibration.provenance.get("inputs", [])} - {None, ""}
    if not (reco and derived) or reco in derived:
        return []
    return [f"the calibration was derived for reco = {min(derived)}, but is applied to {reco}"]


def threshold_concerns(readings: Sequence[Reading]) -> list[str]:
    cut = {i: r for i, r in enumerate(readings) if r.first_unbiased and r.threshold}
    if not cut:
        return []
    first = readings[0]
    value = np.median([r.threshold.value for r in cut.values() if r.threshold])
    limits = [first.binning.edges[reading.first_unbiased] for reading in cut.values()]
    reach = f"{min(limits):.4g}" + (f" to {max(limits):.4g}" if max(limits) > min(limits) else "")
    name, fate = first.estimator.name, "they are left out"
    if first.recover:
        obstacles = [reading.obstacle_to_recovery for reading in cut.values()]
        fate = "they are recovered where possible, and else left out"
        if all(obstacles):
            fate = f"they are left out and cannot be recovered, as {obstacles[0]}"
    doubt = ". If there is none, set reco_threshold to none" * any(
        r.threshold and r.threshold.detected for r in cut.values()
    )
    return [
        f"{name}: a reco threshold near {value:.3g} biases bins below x = {reach}"
        f"{_in_regions(first.binning.regions, list(cut))}; {fate}{doubt}"
    ]


def _kink_shift(fit: Fit) -> float:
    """About how far the frozen factor's change of slope moves the mean at the low end."""
    low, points = fit.curve.x_range[0], fit.points
    slope = fit.curve(low, 1)
    return float(0.4 * points.width[0] * np.abs(1 / fit.curve.slopes[0] - 1 / slope))


def _flattens(points: Points) -> bool:
    """Whether y rises much more slowly over the lowest points than over the next ones."""
    y, error = points.response * points.x, points.response_error * points.x
    low = (points.x > points.x[0]) & (points.x < min(2 * points.x[0], points.x[-1]))
    rise = y[low] - y[0] + 2.5 * np.hypot(error[low], error[0])
    usual = (
        np.interp(4 * points.x[0], points.x, y) - y[0],
        min(4 * points.x[0], points.x[-1]) - points.x[0],
    )
    return bool((rise * usual[1] < 0.6 * usual[0] * (points.x[low] - points.x[0])).any())


def calibration_concerns(calibration: CalibrationData, binning: Binning) -> list[str]:
    notes: dict[str, list[int]] = {}
    for index, part in enumerate(calibration.parts):
        fit, said = part.fit, []
        if part.kind == "neighbour":
            said.append("too few jets for a curve: the nearest region's is used")
        else:
            if part.kind in ("line", "constant"):
                shape = "a straight line" if part.kind == "line" else "a constant response"
                said.append(f"too few jets for a spline: {shape} is fitted")
            misfit = np.abs(fit.pulls * fit.points.response_error / fit.points.response).max()
            if chdtrc(len(fit.points), (fit.pulls**2).sum()) < 1e-5 and misfit > 0.002:
                said.append("the curve does not describe the measured points; see the pulls")
            kinked = calibration.extrapolation == "constant" and _kink_shift(fit) > _NOTABLE_KINK
            if kinked and calibration.estimator.name != "median":
                said.append(
                    "freezing the factor below the fitted range bends the calibration where many "
                    "jets lie, which spoils closure in the lowest bins; try linear extrapolation"
                )
            if _flattens(fit.points):
                said.append(
                    "reco hardly rises with truth in the lowest bins, as under a smeared reco "
                    "threshold; if there is one, give it as reco_threshold"
                )
            if binning.bins and binning.edges[-1] > 2 * fit.curve.x_range[1]:
                said.append("the jets run out well below the last edge, so the top is extrapolated")
            if part.outcome.shortfall:
                said.append(f"method {calibration.method}: {part.outcome.shortfall}")
        for note in said:
            notes.setdefault(note, []).append(index)
    name = calibration.estimator.name
    listed = [f"{name}: {note}{_in_regions(calibration.regions, at)}" for note, at in notes.items()]
    more = len(listed) - 8
    return listed[:8] + [f"{name}: {more} more such notes are in the calibration file"] * (more > 0)


def why_nothing_was_measured(readings: Sequence[Reading]) -> str:
    words: Counter[str] = Counter()
    for reading in readings:
        fewest = reading.estimator.fewest_jets
        words.update(reading.measure(reading.groups(3 * fewest, 3 * fewest)).status)
    meanings = {**status.MEANINGS, status.OK: "the response is not significantly above zero"}
    jets = sum(reading.cells.jets.sum() for reading in readings)
    effective = sum(r.cells.pooled([(0, len(r.cells))]).effective_jets[0] for r in readings)
    weighted = (
        f", whose weights leave {effective:.0f} effective ones" if effective < jets / 2 else ""
    )
    reasons = [meanings[word] for word, _ in words.most_common()]
    return "; ".join([f"{jets:.0f} pairs in range{weighted}", *reasons])
