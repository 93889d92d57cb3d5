"""The widths of calibrated jets that the resolution is fitted to.

They are those of the jets of the fit. The curve is continued with its slope, so that the kink of a
frozen factor, which no formula could follow, stays out of them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jetcal.base.arrays import Floats, Ints, flat_floats
from jetcal.calibration.chain import Chain, apply_steps
from jetcal.calibration.curve import Curve
from jetcal.calibration.region import MethodResult
from jetcal.calibration.resolution import JetResolution
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.features.knots import choose_axis
from jetcal.features.selection import REGION, JetSelection
from jetcal.kernels import profiles
from jetcal.response.binning import Span
from jetcal.response.distributions import Distributions
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.grouping import group_cells
from jetcal.response.pairs import Pairs
from jetcal.response.region_response import RegionResponse
from jetcal.sources.pairs.profiles import profile_distributions
from jetcal.study.resolution.fit import WidthPoints, fit_resolution
from jetcal.theory.transform_histograms import transform_histograms

# A point has this many times the jets that its estimator needs, and up to `_PLENTY` times that.
# Its width is then good to 10% or better, and biased by far less.
_POINT_JETS, _PLENTY = 10, 20
# A bin in eta or in pileup is made for every so many jets of a region, up to the second number.
_ETA_BINS, _PILEUP_BINS = (5000, 60), (5000, 4)
# Truth cells are filled in pairs, and the table has at most this many rows of them, about 60 MB.
_CELLS_PER_BIN, _MOST_ROWS = 2, 15_000
_PILEUP_REACH = 1.5
# Even an exact width is followed no closer than this.
_LEAST_ERROR = 1e-3


def _points(
    cells: Distributions, span: Span, estimator: Estimator, node: int = 0, pileup: float = 0
) -> WidthPoints:
    fewest = _POINT_JETS * estimator.fewest_jets
    spans = group_cells(cells, span, fewest, _PLENTY * fewest)
    found, jets = estimator(rows := cells.pooled(spans)), rows.effective_jets
    weights = np.where(cells.mean_truth > 0, np.maximum(cells.weight, 0), 0)
    logs = weights * np.log(np.where(weights > 0, cells.mean_truth, 1))
    sums = np.array([(logs[slice(*s)].sum(), weights[slice(*s)].sum()) for s in spans]).reshape(
        -1, 2
    )
    usable = found.usable & (found.width > 0) & (sums[:, 1] > 0)
    width, jets = found.width[usable], jets[usable]
    # The error of a single point would favour those that happen to come out narrow.
    per_jet = found.width_error[usable] / width * np.sqrt(jets)
    error = np.hypot((per_jet.mean() if len(per_jet) else 0) / np.sqrt(jets), _LEAST_ERROR)
    x = np.exp(sums[usable, 0] / sums[usable, 1])
    return WidthPoints(x, width, error, np.full(len(x), node), np.full(len(x), float(pileup)))


def _continued(curve: Curve) -> Curve:
    return Curve(curve.breaks, curve.coefficients, "linear")


def resolution_from_histograms(
    step: BinnedStep, responses: Sequence[RegionResponse]
) -> JetResolution | None:
    """For a calibration of one step, from the raw cells of each region."""
    by_region = []
    for part, response in zip(step.parts, responses, strict=True):
        cells = transform_histograms(response.cells, response.binning, _continued(part.curve))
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


def resolution_from_sample(
    chain: Chain, sample: Pairs, selection: JetSelection
) -> JetResolution | None:
    """For a chain with earlier steps, in bins of eta and pileup where it is smooth in them."""
    last, jets = chain.last, len(sample.truth)
    meanings = {chain.meaning_of(name): name for name in chain.variables}
    binned = {chain.meaning_of(name) for name in last.variables}

    def smooth_variable(*candidates: str) -> str | None:
        names = [meanings[meaning] for meaning in candidates if meaning in meanings]
        return names[0] if names and not binned.intersection(candidates) else None

    eta_name, pileup_name = (
        smooth_variable("eta", "abseta"),
        smooth_variable("rho", "pileup", "npv"),
    )
    truth_bin = selection.cells_of(sample.truth) // _CELLS_PER_BIN
    truth_bin -= truth_bin.min()
    truth_bins, per_region = int(truth_bin.max()) + 1, jets // last.regions.count
    room = max(_MOST_ROWS // (truth_bins * last.regions.count), 1)
    wanted = int(np.clip(per_region // _PILEUP_BINS[0], 2, _PILEUP_BINS[1]))
    pileup_bin, pileups = _classes(sample.variables.get(pileup_name or ""), wanted, jets)
    wanted = int(np.clip(min(per_region // _ETA_BINS[0], room // len(pileups)), 2, _ETA_BINS[1]))
    eta_bin, etas = _classes(sample.variables.get(eta_name or ""), wanted, jets)

    region, pileups = sample.variables[REGION].astype(np.int64), np.maximum(pileups, 0)
    parts = tuple(replace(p, method_result=MethodResult(_continued(p.curve))) for p in last.parts)
    calibrated = apply_steps(
        [*chain.earlier, replace(last, parts=parts)], sample.reco, sample.variables
    )
    own_bin = np.where(
        (eta_bin < 0) | (pileup_bin < 0),
        -1,
        (region * len(etas) + eta_bin) * len(pileups) + pileup_bin,
    )
    table = np.zeros((last.regions.count, len(etas), len(pileups), truth_bins, profiles.ROW))
    truth, values, weight = map(flat_floats, (sample.truth, calibrated, sample.weight))
    bins = truth_bin.astype(np.int32), own_bin.astype(np.int32)
    profiles.fill_profile(truth, values, weight, *bins, table.reshape(-1, truth_bins, profiles.ROW))

    by_region = [
        WidthPoints.joined(
            [
                _points(
                    profile_distributions(of_region[node, k]),
                    (0, truth_bins),
                    chain.estimator,
                    node,
                    float(pileups[k]),
                )
                for node, k in np.ndindex(len(etas), len(pileups))
            ]
        )
        for of_region in table
    ]
    if not (fits := fit_resolution(by_region, etas)):
        return None
    most = (
        _PILEUP_REACH * np.nanmax(np.nan_to_num(sample.variables[pileup_name], posinf=0), initial=0)
        if pileup_name
        else 0
    )
    return JetResolution(eta=eta_name, pileup=pileup_name, most_pileup=most, regions=fits)
