"""Warnings about thresholds on the reco value."""

from collections.abc import Sequence

import numpy as np

from jetcal.base.findings import Finding
from jetcal.response.region_response import RegionResponse
from jetcal.response.response_map import MapAxis
from jetcal.response.thresholds.known import End
from jetcal.response.thresholds.threshold import Threshold
from jetcal.sources.stream import Veto
from jetcal.study.diagnostics.wording import in_regions, value_range


def _describe(thresholds: Sequence[Threshold]) -> str:
    causes = [threshold.cause for threshold in thresholds]
    value = float(f"{np.median([threshold.value for threshold in thresholds]):.3g}")
    return f"near {value:g} GeV ({max(causes, key=causes.count)})"


def _biased_bins(responses: Sequence[RegionResponse], side: End) -> list[Finding]:
    binning = responses[0].binning
    estimator = responses[0].estimator
    strongest = (response.thresholds.strongest(side, estimator) for response in responses)
    cut = {region: threshold for region, threshold in enumerate(strongest) if threshold}
    if not cut:
        return []
    ends = [binning.edges[responses[region].sound_cells[side == "high"]] for region in cut]
    where = f"truth {value_range(ends)} GeV{in_regions(binning.regions, list(cut))}"
    described = _describe(list(cut.values()))
    if side == "high":
        return [
            Finding(
                "upper_limit",
                f"{estimator.name}: an upper limit on reco {described} biases bins above "
                f"{where}; they are left out",
            )
        ]
    fate = "they are left out"
    if recoveries := [response.recovery for response in responses if response.recovery]:
        fate = "they are recovered where possible, and else left out"
        if all(recovery.obstacle for recovery in recoveries):
            fate = f"they are left out and cannot be recovered, as {recoveries[0].obstacle}"
    if not any(t.is_known and t.side == side for r in responses for t in r.thresholds.found):
        fate += ". If there is none, give --reco-threshold none"
    return [
        Finding(
            "threshold",
            f"{estimator.name}: a reco threshold {described} biases bins below {where}; {fate}",
        )
    ]


def _suspicions(responses: Sequence[RegionResponse]) -> list[Finding]:
    binning = responses[0].binning
    estimator = responses[0].estimator
    regions = []
    ends = []
    values = []
    worst = 0.0
    for region, response in enumerate(responses):
        bias = response.thresholds.feared_bias(estimator, binning.cells)
        if (suspected := response.thresholds.suspected) and bias.any():
            regions.append(region)
            ends.append(binning.edges[np.flatnonzero(bias)[-1] + 1])
            values.append(suspected.value)
            worst = max(worst, bias.max())
    if not regions:
        return []
    return [
        Finding(
            "suspected_threshold",
            f"{estimator.name}: the jets cannot tell whether a reco threshold near "
            f"{np.median(values):.2g} GeV cuts into the bins below truth {value_range(ends)} "
            f"GeV{in_regions(binning.regions, regions)}. They are kept and marked as doubted. "
            f"If it does, their response may be {worst:.0%} too high, or more; give its value "
            "as --reco-threshold, or --reco-threshold none",
        )
    ]


def veto_warnings(vetoes: Sequence[Veto], pairs: int) -> list[Finding]:
    """`pairs` is the number that all of them have left out."""
    found = []
    for veto in vetoes:
        slices = veto.slices
        name = veto.slices.names[-1]
        sides = (
            ("below", veto.lowest, veto.lowest > 0),
            ("above", veto.highest, veto.highest < np.inf),
        )
        for side, limits, is_cut in sides:
            if not is_cut.any():
                continue
            along = MapAxis(
                f"|{name}|" if veto.is_folded else name, np.array(slices.edges[-1][1:-1])
            )
            places = along.describe_each(
                np.append(is_cut.reshape(-1, slices.shape[-1]).any(axis=0), False)
            )
            found.append(
                Finding(
                    "feature_threshold",
                    f"a reco threshold that depends on {name} biases jets {side} truth "
                    f"{value_range(limits[is_cut].tolist())} GeV at {' and '.join(places)}; "
                    f"they are left out ({pairs:,} pairs in all), so their calibration is "
                    "extrapolated. If there is none, give --reco-threshold none",
                )
            )
    return found


def threshold_warnings(responses: Sequence[RegionResponse]) -> list[Finding]:
    """`responses` are those of all regions, for one estimator."""
    return [
        *_biased_bins(responses, "low"),
        *_suspicions(responses),
        *_biased_bins(responses, "high"),
    ]
