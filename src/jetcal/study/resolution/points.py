"""The widths of calibrated jets that the resolution is fitted to.

They are those of the jets of the fit. The curve is continued with its slope, so that the kink of a
frozen factor, which no formula could follow, stays out of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jetcal.base.arrays import Floats, Ints, flat_floats
from jetcal.calibration.chain import Chain
from jetcal.calibration.region import MethodResult
from jetcal.calibration.resolution import TERMS, JetResolution, RegionResolution, term_shapes
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.steps.step import apply_steps
from jetcal.features.influence import Influence
from jetcal.features.knots import choose_axis
from jetcal.features.selection import JetSelection
from jetcal.features.width_factor import WidthFactor, fit_width_factor
from jetcal.histograms.profiles import profile_distributions
from jetcal.kernels import profiles
from jetcal.response.binning import Span
from jetcal.response.distributions import Distributions
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.grouping import group_cells
from jetcal.response.pairs import Pairs
from jetcal.response.region_response import RegionResponse
from jetcal.response.response_map import REGION
from jetcal.study.resolution.fit import WidthPoints, fit_resolution
from jetcal.theory.calibrated import transform_histograms

# A point has this many times the jets that its estimator needs, and up to `_PLENTY` times that.
# Its width is then good to 10% or better, and biased by far less.
_POINT_JETS = 10
_PLENTY = 20
# A bin in eta or in pileup is made for every so many jets of a region, up to the second number.
_ETA_BINS = (10_000, 30)
_PILEUP_BINS = (5000, 4)
# The same for the nodes of the factor that follows gaps.
_FACTOR_BINS = (200, 120)
# Truth cells are filled in pairs, and the table has at most this many rows of them, about 60 MB.
_CELLS_PER_BIN = 2
_MOST_ROWS = 15_000
_PILEUP_REACH = 1.5
# Even an exact width is followed no closer than this.
_LEAST_ERROR = 1e-3


def _points(
    cells: Distributions, span: Span, estimator: Estimator, node: int = 0, pileup: float = 0
) -> WidthPoints:
    fewest = _POINT_JETS * estimator.fewest_jets
    spans = group_cells(cells, span, fewest, _PLENTY * fewest)
    found = estimator(rows := cells.pooled(spans))
    jets = rows.effective_jets
    weights = np.where(cells.mean_truth > 0, np.maximum(cells.weight, 0), 0)
    logs = weights * np.log(np.where(weights > 0, cells.mean_truth, 1))
    sums = np.array([(logs[slice(*s)].sum(), weights[slice(*s)].sum()) for s in spans]).reshape(
        -1, 2
    )
    usable = found.usable & (found.width > 0) & (sums[:, 1] > 0)
    width = found.width[usable]
    jets = jets[usable]
    # The error of a single point would favour those that happen to come out narrow.
    per_jet = found.width_error[usable] / width * np.sqrt(jets)
    error = np.hypot((per_jet.mean() if len(per_jet) else 0) / np.sqrt(jets), _LEAST_ERROR)
    x = np.exp(sums[usable, 0] / sums[usable, 1])
    return WidthPoints(x, width, error, np.full(len(x), node), np.full(len(x), float(pileup)))


def resolution_from_histograms(
    step: BinnedStep, responses: Sequence[RegionResponse]
) -> JetResolution | None:
    """For a calibration of one step, from the raw cells of each region."""
    by_region = []
    for part, response in zip(step.parts, responses, strict=True):
        cells = transform_histograms(response.cells, response.binning, part.curve.continued())
        by_region.append(_points(cells, response.sound_cells, step.estimator))
    return _resolution(by_region)


def resolution_from_exact(widths: Sequence[tuple[Floats, Floats]]) -> JetResolution | None:
    """From a model's truth values and widths in each region."""
    known = [(x[np.isfinite(width)], width[np.isfinite(width)]) for x, width in widths]
    return _resolution(
        [
            WidthPoints(x, w, np.full(len(x), _LEAST_ERROR), np.zeros(len(x), np.int64), 0 * x)
            for x, w in known
        ]
    )


def _resolution(by_region: Sequence[WidthPoints]) -> JetResolution | None:
    fits = fit_resolution(by_region, np.zeros(1))
    return JetResolution(eta=None, pileup=None, most_pileup=0, regions=fits) if fits else None


def _classes(values: Floats | None, bins: int, jets: int) -> tuple[Ints, Floats]:
    """Each jet's bin, or -1 if its value is missing, and the mean value in each bin."""
    if values is None or not np.isfinite(values).any():
        return np.zeros(jets, np.int64), np.zeros(1)
    known = np.isfinite(values)
    inner = choose_axis("", values, bins).breaks[1:-1]
    occupied, number = np.unique(
        np.searchsorted(inner, values[known], "right"), return_inverse=True
    )
    classes = np.full(jets, -1)
    classes[known] = number
    return classes, np.bincount(number, values[known]) / np.bincount(
        number, minlength=len(occupied)
    )


@dataclass(frozen=True)
class _CalibratedJets:
    """The jets of the fit with their response, and what the resolution may depend on."""

    truth: Floats
    response: Floats
    weight: Floats
    region: Ints
    truth_bin: Ints
    eta: Floats | None
    pileup: Floats | None


def _fit_in_bins(
    jets: _CalibratedJets, regions: int, estimator: Estimator
) -> list[RegionResolution] | None:
    """The formula, fitted to the widths in coarse bins of eta and pileup."""
    count = len(jets.truth)
    truth_bins = int(jets.truth_bin.max()) + 1
    per_region = count // regions
    room = max(_MOST_ROWS // (truth_bins * regions), 1)
    wanted = int(np.clip(per_region // _PILEUP_BINS[0], 2, _PILEUP_BINS[1]))
    pileup_bin, pileups = _classes(jets.pileup, wanted, count)
    wanted = int(np.clip(min(per_region // _ETA_BINS[0], room // len(pileups)), 2, _ETA_BINS[1]))
    eta_bin, etas = _classes(jets.eta, wanted, count)

    own_bin = (jets.region * len(etas) + eta_bin) * len(pileups) + pileup_bin
    own_bin[(eta_bin < 0) | (pileup_bin < 0)] = -1
    table = np.zeros((regions, len(etas), len(pileups), truth_bins, profiles.ROW))
    truth, values, weight = map(flat_floats, (jets.truth, jets.truth * jets.response, jets.weight))
    truth_bin = jets.truth_bin.astype(np.int32)
    by_own_bin = table.reshape(-1, truth_bins, profiles.ROW)
    profiles.fill_profile(truth, values, weight, truth_bin, own_bin.astype(np.int32), by_own_bin)

    def points(of_region: Floats, node: int, k: int) -> WidthPoints:
        cells = profile_distributions(of_region[node, k])
        return _points(cells, (0, truth_bins), estimator, node, max(float(pileups[k]), 0))

    by_region = [
        WidthPoints.joined([points(of_region, *bin) for bin in np.ndindex(of_region.shape[:2])])
        for of_region in table
    ]
    return fit_resolution(by_region, etas)


def _times_factor(fit: RegionResolution, factor: WidthFactor) -> RegionResolution:
    nearest = np.abs(factor.eta[:, None] - np.array(fit.eta)).argmin(axis=1)
    covariances = np.array(fit.covariances)[nearest]
    # The terms are squares, and all have the factor in common.
    covariances[:, :TERMS, :TERMS] += 4 * factor.variance[:, None, None]
    terms = fit.terms_at(factor.eta) * factor(factor.eta)[:, None] ** 2
    changed = {"eta": factor.eta, "terms": terms, "covariances": covariances}
    return fit.model_copy(update={name: values.tolist() for name, values in changed.items()})


def _fit_smooth_in_eta(
    jets: _CalibratedJets, regions: int, estimator: Estimator
) -> list[RegionResolution] | None:
    """The formula for all eta, then a factor that follows the gaps, then the formula for the rest.

    In this order the coarse bins see no gap, which they would spread over their neighbours.
    """
    overall = _fit_in_bins(replace(jets, eta=None), regions, estimator)
    if overall is None or jets.eta is None or not np.isfinite(jets.eta).any():
        return overall
    pileup = np.zeros(len(jets.truth)) if jets.pileup is None else np.maximum(jets.pileup, 0)
    intervals = int(np.clip(len(jets.truth) // regions // _FACTOR_BINS[0], 2, _FACTOR_BINS[1]))
    axis = choose_axis("eta", jets.eta, intervals)
    influence = Influence.of(estimator)
    known = np.isfinite(jets.eta) & np.isfinite(jets.response) & np.isfinite(pileup)
    factors = []
    deviation = jets.response - 1
    for region, fit in enumerate(overall):
        own = known & (jets.region == region)
        eta = jets.eta[own]
        width = np.sqrt(term_shapes(jets.truth[own], pileup[own], fit.power) @ fit.terms[0])
        factor = fit_width_factor(axis, eta, deviation[own] / width, jets.weight[own], influence)
        deviation[own] /= factor(eta)
        factors.append(factor)
    rest = _fit_in_bins(replace(jets, response=1 + deviation), regions, estimator)
    return list(map(_times_factor, rest or overall, factors))


def resolution_from_sample(
    chain: Chain, sample: Pairs, selection: JetSelection
) -> JetResolution | None:
    """For a chain with earlier steps. It is smooth in eta and pileup where the chain is."""
    last = chain.last
    meanings = {chain.meaning_of(name): name for name in chain.variables}
    binned = {chain.meaning_of(name) for name in last.variables}

    def smooth_variable(*candidates: str) -> str | None:
        names = [meanings[meaning] for meaning in candidates if meaning in meanings]
        return names[0] if names and not binned.intersection(candidates) else None

    eta = smooth_variable("eta", "abseta")
    pileup = smooth_variable("rho", "pileup", "npv")
    parts = tuple(replace(p, method_result=MethodResult(p.curve.continued())) for p in last.parts)
    steps = [*chain.earlier, replace(last, parts=parts)]
    truth_bin = selection.cells_of(sample.truth) // _CELLS_PER_BIN
    jets = _CalibratedJets(
        truth=sample.truth,
        response=apply_steps(steps, sample.reco, sample.variables) / sample.truth,
        weight=sample.weight,
        region=sample.variables[REGION].astype(np.int64),
        truth_bin=truth_bin - truth_bin.min(),
        eta=sample.variables.get(eta or ""),
        pileup=sample.variables.get(pileup or ""),
    )
    if not (fits := _fit_smooth_in_eta(jets, last.regions.count, chain.estimator)):
        return None
    highest = 0 if jets.pileup is None else np.max(jets.pileup[np.isfinite(jets.pileup)], initial=0)
    return JetResolution(eta=eta, pileup=pileup, most_pileup=_PILEUP_REACH * highest, regions=fits)
