"""The one warning about weights that ruin the precision."""

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.response.binning import Span
from jetcal.response.estimators import estimator_named
from jetcal.response.grouping import group_cells
from jetcal.response.histogram import ResponseHistogram
from jetcal.study.diagnostics.wording import truth_ranges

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


def weight_warnings(histogram: ResponseHistogram) -> list[str]:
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
    message = (
        f"dominant weights leave {before:,.0f} effective jets of {total(jets, ruined):,.0f} at "
        f"{truth_ranges([histogram.binning.bounds(span) for span in ruined])}; weight = 1 would "
        f"make the errors there {np.sqrt(total(jets, ruined) / before):.2g} times smaller"
    )
    change, error = _change_in_response(histogram, ruined)
    if np.isfinite(change):
        message += f" and move the response by {change:+.1%} ± {error:.1%}"
    if after := total(weights.effective_jets_without_heaviest(_HEAVIEST), ruined):
        message += (
            f", and a cut on pT-hat that removed the heaviest {_HEAVIEST:.0%} of these jets "
            f"would make them {np.sqrt(after / before):.2g} times smaller"
        )
    return [message]
