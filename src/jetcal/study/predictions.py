"""Calibrations and their closure computed from a model, with no sampling."""

import math
from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.base.table import Table, stack
from jetcal.calibration.chain import Chain
from jetcal.calibration.curve import NotIncreasingError
from jetcal.calibration.fit import Fit
from jetcal.calibration.non_closure import NonClosure, NonClosureCurve
from jetcal.calibration.points import Points
from jetcal.calibration.region import RegionCalibration
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.config.provenance import Provenance
from jetcal.config.settings import ModelSettings
from jetcal.methods.iterated import iterate
from jetcal.response.estimators import estimator_named
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.estimators.quantile_grid import QUANTILE_SCORES, central_moment
from jetcal.response.regions import Regions
from jetcal.study.derive import method_of
from jetcal.study.prediction_table import PredictionTable
from jetcal.study.resolution.points import resolution_from_exact
from jetcal.theory.closure_predictors import ModelPredictor
from jetcal.theory.exact_density import Smearing, exact_centre
from jetcal.theory.series import TaylorSeries
from jetcal.toy.detector import Detector
from jetcal.toy.layout import region_detectors
from jetcal.toy.model import resolve_model
from jetcal.toy.shapes import Gaussian

_TARGETS_PER_E_FOLD = 30
# Below this the non-closure is numerical noise, and a ratio to it means nothing.
_VISIBLE_NON_CLOSURE = 1e-6


@dataclass(frozen=True)
class FittedGaussian:
    """Jets that are Gaussian around the fitted f, with the widths that were measured."""

    fit: Fit

    def _parameters(self, x: Floats) -> tuple[Floats, Floats]:
        points = self.fit.points
        return self.fit.curve(x), np.asarray(np.interp(x, points.x, points.width * points.x))

    def reco(self, x: Floats, t: Floats) -> Floats:
        return Gaussian().reco(*self._parameters(x), t)

    def log_density(self, x: Floats, y: Floats) -> Floats:
        return Gaussian().log_density(*self._parameters(x), y)


def _predictor(detector: Detector, estimator: Estimator, points: Floats) -> ModelPredictor:
    """Closure is sought over the model's whole range, so that `points` do not change the curve."""
    wanted = np.append(detector.spec.truth_points, points)
    low, high = wanted.min(), wanted.max()
    targets = np.geomspace(low, high, int(np.log(high / low) * _TARGETS_PER_E_FOLD) + 6)
    return ModelPredictor(detector, estimator, detector.grid(targets), targets)


def calibrate_model(settings: ModelSettings, name: str) -> Chain:
    """The calibration for the estimator `name`, from the model's exact density."""
    spec, regions = resolve_model(settings.model, settings.sigma), Regions.from_edges(settings.by)
    estimator, parts = estimator_named(name, settings.core_window), []
    closures = []
    for detector in region_detectors(spec, regions):
        predictor = _predictor(detector, estimator, np.array(settings.points or []))
        try:
            f, x = predictor.f, predictor.targets
            method_result = method_of(settings).solve(predictor, estimator)
        except NotIncreasingError as error:
            raise NotIncreasingError(f"{name}: {error}") from error
        points = Points(x, x, x, f(x) / x, np.zeros_like(x), predictor.width(x) / x)
        closures.append((x, predictor.closure_with(method_result.curve)))
        parts.append(
            RegionCalibration(Fit(f, "model", points, f.x_range, np.zeros(2)), method_result)
        )
    provenance = Provenance(settings.model_copy(update={"model": spec.as_dict(), "sigma": None}))
    step = BinnedStep(estimator, settings.method, regions, tuple(parts))
    resolution = resolution_from_exact([(x, found.resolution) for x, found in closures])
    curves = [
        NonClosureCurve(x=x.tolist(), size=np.abs(np.nan_to_num(found.closure - 1)).tolist())
        for x, found in closures
    ]
    edges = list(regions.edges[0]) if regions.names else [-math.inf, math.inf]
    left = NonClosure(eta_edges=edges, is_absolute=regions.names == ("abseta",), curves=curves)
    return Chain((), step, provenance.as_dict(), resolution=resolution, non_closure=left)


def _iterated_ratio(smearing: Detector, estimator: Estimator, x: Floats, closure: Floats) -> Floats:
    """The exact non-closure after a second inversion, over that after the first."""
    try:
        again = iterate(_predictor(smearing, estimator, x), 1)
    except NotIncreasingError:
        return np.full(len(x), np.nan)
    before = np.where(np.abs(closure - 1) > _VISIBLE_NON_CLOSURE, np.abs(closure - 1), np.nan)
    return np.abs(exact_centre(smearing, estimator, x, again)[0] / x - 1) / before


def predict_region(step: BinnedStep, region: int, smearing: Smearing, x: Floats) -> Table:
    """The rows of the prediction table for one region."""
    estimator, part = step.estimator, step.parts[region]
    name, curve = estimator.name, part.curve
    centre, width = exact_centre(smearing, estimator, x, curve)
    series = TaylorSeries(curve, x, *exact_centre(smearing, estimator, x))
    first_order = series.columns(estimator)
    next_order = exact_ratio = estimated_ratio = np.full(len(x), np.nan)
    if name == "mean":
        skew = central_moment(smearing.reco(x[:, None], QUANTILE_SCORES), 3)
        next_order = series.mean_closure_with_skew(skew)
    elif estimator.window < math.inf:
        next_order = series.peak_closure_with_third_derivative()
    if (
        part.kind == "model"
        and step.method == "plain"
        and not estimator.always_closes
        and isinstance(smearing, Detector)
    ):
        exact_ratio = _iterated_ratio(smearing, estimator, x, centre / x)
        estimated_ratio = estimated_ratio if name == "mean" else series.iterated_ratio()
    return Table(
        {
            "estimator": name,
            "method": step.method,
            **step.regions[region].columns,
            "x": x,
            "response": series.centre / x,
            "slope": part.fit.curve(x, 1),
            "closure_exact": centre / x,
            "closure_first_order": first_order.pop("closure_first_order"),
            "closure_next_order": next_order,
            "resolution_exact": width / x,
            **first_order,
            "iterated_ratio_exact": exact_ratio,
            "iterated_ratio_first_order": estimated_ratio,
        }
    )


def smearings_for(chain: Chain, settings: ModelSettings) -> list[Smearing]:
    """The distribution of the raw jets in each region.

    It is that of the model that was given, else of the model that the calibration was derived from,
    and else a Gaussian around the fitted response.
    """
    if chain.earlier:
        raise JetcalError("predictions are for a calibration of one step; this one has several")
    derived_with = chain.provenance.settings
    if "model" in settings.model_fields_set:
        model = settings.model
    elif isinstance(derived_with, ModelSettings):
        model = derived_with.model
    elif settings.sigma is None:
        return [FittedGaussian(part.fit) for part in chain.last.parts]
    else:
        raise JetcalError("sigma changes a model, and this calibration has none; give a model too")
    return list(region_detectors(resolve_model(model, settings.sigma), chain.last.regions))


def predict_all(chains: list[Chain], settings: ModelSettings) -> PredictionTable:
    tables = []
    for chain in chains:
        for region, smearing in enumerate(smearings_for(chain, settings)):
            x = chain.last.parts[region].fit.points.x
            x = np.array(settings.points) if settings.points else x
            if isinstance(smearing, Detector):
                x = x if settings.points else smearing.spec.truth_points
                smearing.check(x)
            tables.append(predict_region(chain.last, region, smearing, x))
    return PredictionTable(stack(tables))
