"""Warnings about the reco values and the weights of a sample, whichever estimator is calibrated."""

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.choices import LARGEST_MEDIAN_IN_GEV
from jetcal.base.findings import Finding
from jetcal.kernels import fill, spectrum
from jetcal.response.binning import WIDEST_CELL, Span
from jetcal.response.estimators import estimator_named
from jetcal.response.grouping import group_cells
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.multimodality import multimodal
from jetcal.response.odd_values import OddValues
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.study.diagnostics.wording import count_and_share, some_of, truth_ranges

# Jets that a dip between two maxima needs to show, and more than which add nothing.
_FEWEST_JETS_FOR_DIP = 300
_PLENTY_FOR_DIP = 3000
# d ln(reco) / d ln(truth) is 1 for a good detector, and 0.3 where pileup is thrice the signal.
_LEAST_DEPENDENCE = 0.2
# The dependence is read between rows of this many jets that lie at least this factor apart.
_FEWEST_JETS_FOR_SLOPE = 20
_PLENTY_FOR_SLOPE = 200
_DEPENDENCE_LEVER = 1.3


def unit_warnings(histogram: ResponseHistogram) -> list[Finding]:
    jets = histogram.sums[..., fill.JETS].sum(axis=0)
    edges = np.array(histogram.binning.edges)
    running = np.cumsum(histogram.spectrum.sum(axis=0))
    if not running[-1]:
        return []
    reco = spectrum.EDGES[min(np.searchsorted(running, running[-1] / 2), spectrum.BINS - 2)]
    truth = edges[np.searchsorted(np.cumsum(jets), jets.sum() / 2)] if jets.any() else 0
    large = [
        name for name, value in (("truth", truth), ("reco", reco)) if value > LARGEST_MEDIAN_IN_GEV
    ]
    if not large:
        return []
    return [
        Finding(
            "units",
            f"the {' and '.join(large)} values look like MeV (median {max(truth, reco):.3g}), "
            "but are taken as GeV; if they are in MeV, give --unit MeV, or divide by 1000",
        )
    ]


def _independence_warnings(histogram: ResponseHistogram) -> list[Finding]:
    """Says if reco hardly depends on truth, as when the two were shuffled against each other."""
    cells = histogram.unweighted_cells(histogram.binning.regions.everything().members)
    rows = cells.pooled(
        group_cells(cells, (0, len(cells)), _FEWEST_JETS_FOR_SLOPE, _PLENTY_FOR_SLOPE)
    )
    rows = rows[rows.jets >= _FEWEST_JETS_FOR_SLOPE]
    x = rows.mean_truth
    y = rows.quantiles(np.array([0.5]))[:, 0] * x
    known = np.isfinite(y) & (y > 0)
    x = x[known]
    y = y[known]
    jets = rows.jets[known]
    if len(x) < 3 or x[-1] < _DEPENDENCE_LEVER * x[0]:
        return []
    # Rows count alike beyond the jets that fix a median, or a steep spectrum would hide the top.
    weights = np.sqrt(np.minimum(jets, _PLENTY_FOR_SLOPE))
    dependence = np.polyfit(np.log(x), np.log(y), 1, w=weights)[0]
    if abs(dependence) > _LEAST_DEPENDENCE:
        return []
    return [
        Finding(
            "unpaired",
            f"reco hardly depends on truth: its median goes from {y[0]:.3g} to {y[-1]:.3g} "
            f"GeV while truth goes from {x[0]:.3g} to {x[-1]:.3g} GeV, so the calibration may "
            "mean nothing; check that the jets are paired, and not shuffled",
        )
    ]


def shape_warnings(histogram: ResponseHistogram) -> list[Finding]:
    binning = histogram.binning
    places = []
    for region in range(binning.regions.count):
        cells = histogram.flattened_cells(region)
        groups = group_cells(cells, (0, len(cells)), _FEWEST_JETS_FOR_DIP, _PLENTY_FOR_DIP)
        for row in np.flatnonzero(multimodal(cells.pooled(groups))).tolist():
            low, high = binning.bounds(groups[row])
            place = [f"truth {low:.4g} to {high:.4g} GeV", binning.regions[region].label]
            places.append(", ".join(filter(None, place)))
    if not places:
        return []
    return [
        Finding(
            "multimodal",
            f"the response is multimodal at {some_of(places)}, so no one centre describes it; "
            "tell the kinds of jet apart with --by or --feature",
        )
    ]


def _odd_value_warnings(
    histogram: ResponseHistogram, odd: OddValues, thresholds: list[RegionThresholds]
) -> list[Finding]:
    total = histogram.spectrum.sum()
    found = []
    ceilings = {t.value for each in thresholds for t in each.found if t.side == "high"}
    for each in odd.repeated:
        if spectrum.EDGES[each.bin - 1] not in ceilings:  # Saturation has its own warning.
            found.append(
                Finding(
                    "placeholder",
                    f"{count_and_share(each.jets, total)} pairs have reco = {each.value:g}, "
                    "which looks like a placeholder; they count as measured and bias the "
                    f"response, so remove them with --cut 'reco != {each.value:g}', or set "
                    "them to NaN",
                )
            )
    if odd.detached_negatives:
        found.append(
            Finding(
                "placeholder",
                f"{count_and_share(odd.detached_negatives, total)} pairs have a negative reco "
                "value, far from all others, which looks like a placeholder; they count as "
                "measured and bias the response, so remove them with --cut 'reco > 0', or "
                "set them to NaN",
            )
        )
    # Where a step is wider than a truth cell, the response has gaps that a quantile jumps across.
    if odd.rounding:
        coarse_below = odd.rounding / (WIDEST_CELL - 1)
        cells = histogram.unweighted_cells(histogram.binning.regions.everything().members)
        if (cells.quantiles(np.array([0.5]))[:, 0] * cells.mean_truth < coarse_below).any():
            found.append(
                Finding(
                    "rounded_reco",
                    f"reco is rounded to steps of {odd.rounding:.3g} GeV, so below reco = "
                    f"{coarse_below:.2g} GeV every centre but the mean jumps by more than its "
                    "error; --estimator mean does not",
                )
            )
    return found


def _floor_warnings(thresholds: list[RegionThresholds]) -> list[Finding]:
    if (floor := thresholds[0].floor) is None:
        return []
    return [
        Finding(
            "reco_floor",
            f"reco hardly falls below {floor:.3g} GeV though no jets are missing there, as "
            "with a regressed value; all bins are kept, which is wrong if the jets were in "
            "fact cut on it. If they were, give the cut as --reco-threshold",
        )
    ]


def sample_warnings(
    histogram: ResponseHistogram, odd: OddValues, thresholds: list[RegionThresholds]
) -> list[Finding]:
    return [
        *unit_warnings(histogram),
        *_independence_warnings(histogram),
        *_odd_value_warnings(histogram, odd, thresholds),
        *_floor_warnings(thresholds),
    ]


# Weights ruin the precision where they widen the errors this many times, which is to lose nine
# jets in ten. Pileup reweighting and log-normal weights of width 1 stay below 2.
_RUINOUS_FACTOR = 3.0
# A run of cells needs this many jets for that factor to be more than one jet's bad luck.
_JETS = 300
# The share of jets that a cut on pT-hat is taken to remove, heaviest first.
_HEAVIEST = 0.05


def _change_in_response(histogram: ResponseHistogram, spans: list[Span]) -> tuple[float, float]:
    """The unweighted median over the weighted one, less 1, and its error."""
    regions = histogram.binning.regions.everything().members
    median = estimator_named("median")
    plain = median(histogram.unweighted_cells(regions).pooled(spans))
    weighted = median(histogram.flattened_cells(regions).pooled(spans))
    known = plain.usable & (weighted.centre > 0) & (weighted.centre_error > 0)
    if not known.any():
        return np.nan, np.nan
    precision = (weighted.centre[known] / weighted.centre_error[known]) ** 2
    change = np.average(plain.centre[known] / weighted.centre[known] - 1, weights=precision)
    return float(change), float(precision.sum() ** -0.5)


def weight_warnings(histogram: ResponseHistogram) -> list[Finding]:
    cells = histogram.unweighted_cells(histogram.binning.regions.everything().members)
    weights = histogram.truth_weights()
    jets, effective = weights.jets()

    def total(values: Floats, spans: list[Span]) -> float:
        return float(sum(values[start:stop].sum() for start, stop in spans))

    ruined = [
        span
        for span in group_cells(cells, (0, len(cells)), _JETS, _JETS)
        if total(jets, [span]) > _RUINOUS_FACTOR**2 * total(effective, [span]) > 0
    ]
    if not ruined:
        return []
    before = total(effective, ruined)
    places = truth_ranges([histogram.binning.bounds(span) for span in ruined])
    message = (
        f"dominant weights leave {before:,.0f} effective jets of {total(jets, ruined):,.0f} at "
        f"{places}, so the errors there are {np.sqrt(total(jets, ruined) / before):.2g} times "
        "those without weights. --weight 1 drops the weights"
    )
    change, error = _change_in_response(histogram, ruined)
    if np.isfinite(change):
        message += f", which would move the response by {change:+.1%} ± {error:.1%}"
    if after := total(weights.effective_jets_without_heaviest(_HEAVIEST), ruined):
        message += (
            f". A --cut on pT-hat that removed the heaviest {_HEAVIEST:.0%} of these jets "
            f"would make the errors {np.sqrt(after / before):.2g} times smaller"
        )
    return [Finding("dominant_weights", message)]
