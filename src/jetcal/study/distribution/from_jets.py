"""The jets of the fit, sorted into the histograms that their distribution is fitted to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from jetcal.base.arrays import Bools, Floats, Ints, flat_floats
from jetcal.calibration.chain import Chain
from jetcal.calibration.distribution.jet_distribution import JetDistribution, ScoreMap
from jetcal.calibration.distribution.quantile_surface import QuantileSurface, quantiles_of
from jetcal.calibration.fit import Fit
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.steps.step import apply_steps
from jetcal.features.selection import JetSelection
from jetcal.kernels import fill
from jetcal.response.distributions import Distributions
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.estimators.quantile_grid import QUANTILE_SCORES
from jetcal.response.pairs import Pairs
from jetcal.response.region_response import RegionResponse
from jetcal.response.response_map import REGION
from jetcal.study.distribution.surface_fit import Slices, fit_surface, is_unit_normal

# Bins for values of about unit width: 0.03 wide in the core, and reaching 200.
_PULL_EDGES = np.sinh(np.linspace(-6, 6, 401))
# A feature is followed in this many slices, between the values that this share of jets lie beyond.
_FEATURE_SLICES = 40
_FEATURE_MARGIN = 0.002
_MOST_SWEEPS = 3
# Earlier steps move a threshold by another amount for each jet. This share may lie further in.
_FURTHER_IN = 0.02
# Features are followed on the jets of those cells whose thresholds lie beyond this score.
_CLEAR_SCORE = 2.5


def log_range(fit: Fit) -> tuple[float, float]:
    low, high = fit.curve.x_range
    return math.log(max(low, fit.points.x[0] / 2)), math.log(high)


def measured_gaussian(fit: Fit) -> QuantileSurface | None:
    """The Gaussian with the widths that were measured along with the response."""
    points = fit.points[fit.points.width > 0]
    if not len(points):
        return None
    return QuantileSurface.gaussian(log_range(fit), np.log(points.x), points.width)


def _fit_region(
    fit: Fit, response: RegionResponse, floor: Floats, ceiling: Floats
) -> QuantileSurface | None:
    """`floor` and `ceiling` are the thresholds in each cell. None if the axis is too coarse."""
    cells = response.cells
    points = fit.points
    bin_widths = np.interp(points.response, cells.edges[1:], np.diff(cells.edges))
    start = measured_gaussian(fit)
    if start is None or (points.width < bin_widths).mean() > 0.5:
        return None
    low, high = np.exp(start.ends)
    used = (cells.mean_truth >= low) & (cells.mean_truth <= high)
    rows = cells[used]
    x = rows.mean_truth
    # The response changes within a cell, which widens its histogram.
    spread = np.sqrt(np.maximum(rows.sums[:, fill.WX2] / rows.weight / x**2 - 1, 0))
    slices = Slices(
        rows=rows,
        place=np.log(x),
        centre=fit.curve(x) / x,
        blur=np.abs(fit.curve(x, 1) - fit.curve(x) / x) * spread,
        floor=floor[used] / x,
        ceiling=ceiling[used] / x,
    )
    return fit_surface(slices, start, response.estimator)


def distribution_from_histograms(
    step: BinnedStep, responses: Sequence[RegionResponse]
) -> JetDistribution | None:
    """For a calibration of one step, from the raw cells of each region."""
    surfaces = []
    for part, response in zip(step.parts, responses, strict=True):
        floor, ceiling = (np.full(len(response.cells), end) for end in response.thresholds.clear)
        surfaces.append(_fit_region(part.fit, response, floor, ceiling))
    return JetDistribution(regions=surfaces) if any(surfaces) else None


def _members(number: Ints, count: int) -> list[Ints]:
    """For each number up to `count`, the jets that have it."""
    order = np.argsort(number.astype(np.uint16), kind="stable")
    return np.split(order, np.cumsum(np.bincount(number, minlength=count))[:-1])


@dataclass(frozen=True)
class _Jets:
    """Jets with a `value` each, and the thresholds on that. `cell` is their truth cell."""

    x: Floats
    cell: Ints
    weight: Floats
    value: Floats
    floor: Floats
    ceiling: Floats

    def __getitem__(self, rows: Ints | Bools) -> "_Jets":
        return _Jets(*(getattr(self, field.name)[rows] for field in fields(self)))

    def as_pulls(self, centre: Floats, unit: Floats) -> "_Jets":
        return replace(
            self,
            value=(self.value - centre) / unit,
            floor=(self.floor - centre) / unit,
            ceiling=(self.ceiling - centre) / unit,
        )

    def limits(self, cells: int) -> tuple[Floats, Floats]:
        """For each cell, the values between which nearly all its jets are clear of thresholds."""
        floor = np.full(cells, -np.inf)
        ceiling = np.full(cells, np.inf)
        has_threshold = np.isfinite(self.floor).any() or np.isfinite(self.ceiling).any()
        for cell, own in enumerate(_members(self.cell, cells) if has_threshold else ()):
            if len(own):
                floor[cell] = np.quantile(self.floor[own], 1 - _FURTHER_IN, method="nearest")
                ceiling[cell] = np.quantile(self.ceiling[own], _FURTHER_IN, method="nearest")
        return floor, ceiling


def _slices(values: Floats, weight: Floats, place: Floats, number: Ints, count: int) -> Slices:
    """`count` histograms of values of about unit width, by each jet's `number`."""
    bins = len(_PULL_EDGES) + 1
    index = number * bins + np.searchsorted(_PULL_EDGES, values, "right")
    counts = flat_floats(np.bincount(index, weight, count * bins)).reshape(count, bins)
    variances = flat_floats(np.bincount(index, weight**2, count * bins)).reshape(count, bins)
    sums = np.zeros((count, fill.SUMS))
    sums[:, fill.W] = counts.sum(axis=1)
    sums[:, fill.W2] = variances.sum(axis=1)
    jets = np.maximum(np.bincount(number, minlength=count), 1)
    zeros = np.zeros(count)
    return Slices(
        rows=Distributions(_PULL_EDGES, counts, variances, sums),
        place=np.bincount(number, place, count) / jets,
        centre=zeros,
        blur=zeros,
        floor=zeros - np.inf,
        ceiling=zeros + np.inf,
    )


def _scores(values: Floats, surface: QuantileSurface, place: Floats, number: Ints) -> Floats:
    """The normal score of each value, with every jet taken at the `place` of its slice."""
    quantiles = quantiles_of(surface.parameters(place), QUANTILE_SCORES)
    scores = np.empty(len(values))
    for own, jets in zip(quantiles, _members(number, len(place)), strict=True):
        scores[jets] = np.interp(values[jets], own, QUANTILE_SCORES)
    return scores


@dataclass(frozen=True)
class _Feature:
    """The `jets` that have a score and a value of a variable, and the slice that each lies in."""

    name: str | None
    ends: tuple[float, float]
    jets: Ints
    place: Floats
    number: Ints

    @classmethod
    def of(cls, name: str | None, values: Floats, scores: Floats) -> "_Feature | None":
        """None if the jets all have one value."""
        jets = np.flatnonzero(np.isfinite(values) & ~np.isnan(scores))
        if not len(jets):
            return None
        low, high = np.quantile(values[jets], [_FEATURE_MARGIN, 1 - _FEATURE_MARGIN]).tolist()
        if not low < high:
            return None
        place = np.clip(values[jets], low, high)
        number = ((place - low) / (high - low) * (_FEATURE_SLICES - 0.5)).astype(np.int64)
        return cls(name, (low, high), jets, place, number)


def _fit_score_maps(features: Sequence[_Feature], scores: Floats, weight: Floats) -> list[ScoreMap]:
    """Make `scores` unit normal along one feature after another, until they are so along all.

    This is projection pursuit (Friedman, J. Amer. Statist. Assoc. 82 (1987) 249).
    """
    maps: list[ScoreMap] = []
    for _ in range(_MOST_SWEEPS):
        before = len(maps)
        for feature in features:
            own = scores[feature.jets]
            slices = _slices(
                own, weight[feature.jets], feature.place, feature.number, _FEATURE_SLICES
            )
            if is_unit_normal(slices):
                continue
            start = QuantileSurface.gaussian(feature.ends, np.array(feature.ends[:1]), np.ones(1))
            surface = fit_surface(slices, start, None)
            scores[feature.jets] = _scores(own, surface, slices.place, feature.number)
            if feature.name in (None, *(each.variable for each in maps)):
                # The first surface along this variable has its errors.
                surface = surface.model_copy(update={"errors": [], "width_errors": []})
            maps.append(ScoreMap(variable=feature.name, surface=surface))
        if len(maps) == before:
            break
    return maps


def _fit_pulls(
    jets: _Jets, cells: int, fit: Fit, estimator: Estimator
) -> tuple[QuantileSurface, Floats]:
    """The surface Q* of one region, and each jet's score in it: NaN if a threshold biases that."""
    floor, ceiling = jets.limits(cells)
    slices = _slices(jets.value, jets.weight, np.log(jets.x), jets.cell, cells)
    slices = replace(slices, floor=floor, ceiling=ceiling)
    # The pulls are in units of the resolution of calibrated jets, which is 1 / f' times theirs.
    x = fit.points.x
    start = QuantileSurface.gaussian(log_range(fit), np.log(x), fit.curve(x, 1))
    surface = fit_surface(slices, start, estimator)
    reach = np.full(cells, _CLEAR_SCORE)
    is_clear = floor < surface.quantile(slices.place, -reach)
    is_clear &= ceiling > surface.quantile(slices.place, reach)
    scores = _scores(jets.value, surface, slices.place, jets.cell)
    return surface, np.where(is_clear[jets.cell], scores, np.nan)


def _after_earlier_steps(chain: Chain, thresholds: Floats, sample: Pairs) -> Floats:
    is_set = np.isfinite(thresholds)
    if not is_set.any():
        return thresholds
    moved = apply_steps(chain.earlier, np.where(is_set, thresholds, sample.reco), sample.variables)
    return np.where(is_set & ~np.isnan(moved), moved, thresholds)


def distribution_from_sample(
    chain: Chain, responses: Sequence[RegionResponse], sample: Pairs, selection: JetSelection
) -> JetDistribution | None:
    """For a chain with earlier steps. `responses` hold all the jets after those steps."""
    if chain.resolution is None:
        return None
    cells = selection.binning.cells
    region = sample.variables[REGION].astype(np.int64)
    jets = _Jets(
        x=sample.truth,
        cell=selection.cells_of(sample.truth),
        weight=sample.weight,
        value=apply_steps(chain.earlier, sample.reco, sample.variables),
        floor=_after_earlier_steps(chain, selection.floor[region], sample),
        ceiling=_after_earlier_steps(chain, selection.ceiling[region], sample),
    )
    unit = jets.x * chain.resolution_and_error(jets.x, sample.variables)[0]
    is_usable = np.isfinite(unit) & ~np.isnan(jets.value)
    scores = np.full(len(region), np.nan)
    overall: list[QuantileSurface | None] = [None] * len(responses)
    given_features = overall.copy()
    for number, own in enumerate(_members(region, len(responses))):
        fit = chain.last.parts[number].fit
        overall[number] = _fit_region(fit, responses[number], *jets[own].limits(cells))
        if overall[number] is not None:
            low, high = np.exp(log_range(fit))
            used = own[is_usable[own] & (jets.x[own] >= low) & (jets.x[own] <= high)]
            pulls = jets[used].as_pulls(fit.curve(jets.x[used]), unit[used])
            given_features[number], scores[used] = _fit_pulls(pulls, cells, fit, chain.estimator)
    if not any(overall):
        return None
    names = sorted(set(chain.variables) - set(chain.last.variables))
    features = [_Feature.of(name, flat_floats(sample.variables[name]), scores) for name in names]
    features.append(_Feature.of(None, np.log(jets.x), scores))
    maps = _fit_score_maps(list(filter(None, features)), scores, sample.weight)
    return JetDistribution(regions=overall, given_features=given_features, features=maps)
