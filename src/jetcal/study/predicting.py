"""Calibrations and their closure computed from a model, with no sampling."""

from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.base.table import Table, stack
from jetcal.calibration.curve import NotIncreasingError
from jetcal.calibration.data import CalibrationData
from jetcal.calibration.fit import Fit
from jetcal.calibration.points import Points
from jetcal.calibration.region import RegionCalibration
from jetcal.response.estimators import Estimator
from jetcal.response.regions import Regions
from jetcal.study.deriving import method_of
from jetcal.study.prediction_table import PredictionTable
from jetcal.study.settings import ModelSettings
from jetcal.theory.evidence import ModelEvidence
from jetcal.theory.exact_density import SCORES, Smearing, central_moment, exact_centre
from jetcal.theory.iterated import iterate
from jetcal.theory.series import Series
from jetcal.toy.detector import Detector
from jetcal.toy.layout import region_detectors
from jetcal.toy.model import resolve_model
from jetcal.toy.shapes import Gaussian

_TARGETS_PER_E_FOLD = 30
# Below this the non-closure is numerical noise, and a ratio to it means nothing.
_VISIBLE_NON_CLOSURE = 1e-6


@dataclass(frozen=True)
class FittedGaussian:
    """A calibration's own picture of its jets: normal around f, with the widths it measured."""

    fit: Fit

    def _parameters(self, x: Floats) -> tuple[Floats, Floats]:
        points = self.fit.points
        return self.fit.curve(x), np.asarray(np.interp(x, points.x, points.width * points.x))

    def reco(self, x: Floats, t: Floats) -> Floats:
        return Gaussian().reco(*self._parameters(x), t)

    def log_density(self, x: Floats, y: Floats) -> Floats:
        return Gaussian().log_density(*self._parameters(x), y)


def _evidence(detector: Detector, estimator: Estimator, points: Floats) -> ModelEvidence:
    """Closure is sought over the model's range and `points`, so few points change nothing."""
    wanted = np.append(detector.spec.truth_points, points)
    low, high = wanted.min(), wanted.max()
    targets = np.geomspace(low, high, int(np.log(high / low) * _TARGETS_PER_E_FOLD) + 6)
    return ModelEvidence(detector, estimator, detector.grid(targets), targets)


def calibrate_model(settings: ModelSettings, name: str) -> CalibrationData:
    spec, regions = resolve_model(settings.model, settings.sigma), Regions.from_edges(settings.by)
    estimator, parts = Estimator(name, settings.core_window), []
    for detector in region_detectors(spec, regions):
        evidence = _evidence(detector, estimator, np.array(settings.points or []))
        try:
            f, x = evidence.f, evidence.targets
            outcome = method_of(settings).solve(evidence, name)
        except NotIncreasingError as error:
            raise NotIncreasingError(f"{name}: {error}") from error
        points = Points(x, x, x, f(x) / x, np.zeros_like(x), evidence.width(x) / x)
        parts.append(RegionCalibration(Fit(f, "model", points, f.x_range, np.zeros(2)), outcome))
    config = settings.model_dump(exclude_none=True, exclude={"sigma"})
    provenance = {"config": config | {"model": spec.model_dump(exclude_none=True)}, "inputs": []}
    return CalibrationData(estimator, settings.method, regions, tuple(parts), provenance)


def _iterated_ratio(smearing: Detector, estimator: Estimator, x: Floats, closure: Floats) -> Floats:
    try:
        again = iterate(_evidence(smearing, estimator, x), 1)
    except NotIncreasingError:
        return np.full(len(x), np.nan)
    before = np.where(np.abs(closure - 1) > _VISIBLE_NON_CLOSURE, np.abs(closure - 1), np.nan)
    return np.abs(exact_centre(smearing, estimator, x, again)[0] / x - 1) / before


def predict_region(
    calibration: CalibrationData, region: int, smearing: Smearing, x: Floats
) -> Table:
    estimator, part = calibration.estimator, calibration.parts[region]
    name, curve = estimator.name, part.curve
    centre, width = exact_centre(smearing, estimator, x, curve)
    series = Series(curve, x, *exact_centre(smearing, estimator, x))
    first_order = series.columns(name)
    next_order = exact_ratio = estimated_ratio = np.full(len(x), np.nan)
    if name == "mean":
        skew = central_moment(smearing.reco(x[:, None], SCORES), 3)
        next_order = series.mean_closure_with_skew(skew)
    elif name != "median":
        next_order = series.peak_closure_with_third_derivative()
    if (
        part.kind == "model"
        and calibration.method == "plain"
        and name != "median"
        and isinstance(smearing, Detector)
    ):
        exact_ratio = _iterated_ratio(smearing, estimator, x, centre / x)
        estimated_ratio = estimated_ratio if name == "mean" else series.iterated_ratio()
    return Table(
        {
            "estimator": name,
            "method": calibration.method,
            **calibration.regions.columns(region),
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


def smearings_for(calibration: CalibrationData, settings: ModelSettings) -> list[Smearing]:
    """The model that was given, else the one it was derived from, else its own Gaussians."""
    model = calibration.provenance.get("config", {}).get("model")
    if "model" in settings.model_fields_set:
        model = settings.model
    if model is None and settings.sigma is None:
        return [FittedGaussian(part.fit) for part in calibration.parts]
    if model is None:
        raise JetcalError("sigma changes a model, and this calibration has none; give a model too")
    return list(region_detectors(resolve_model(model, settings.sigma), calibration.regions))


def predict_all(calibrations: list[CalibrationData], settings: ModelSettings) -> PredictionTable:
    tables = []
    for calibration in calibrations:
        for region, smearing in enumerate(smearings_for(calibration, settings)):
            x = calibration.parts[region].fit.points.x
            x = np.array(settings.points) if settings.points else x
            if isinstance(smearing, Detector):
                x = x if settings.points else smearing.spec.truth_points
                smearing.check(x)
            tables.append(predict_region(calibration, region, smearing, x))
    return PredictionTable(stack(tables))
