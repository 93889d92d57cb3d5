"""Calibrations and their closure computed from a model, with no sampling."""

import math
from collections.abc import Sequence

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.display import Printout, with_error
from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.base.table import Table, stack
from jetcal.calibration.chain import Chain
from jetcal.calibration.curve import NotIncreasingError
from jetcal.calibration.distribution.jet_distribution import JetDistribution
from jetcal.calibration.distribution.quantile_surface import QuantileSurface
from jetcal.calibration.fit import Fit
from jetcal.calibration.non_closure import NonClosure, NonClosureCurve
from jetcal.calibration.points import Points
from jetcal.calibration.region import RegionCalibration
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.config.provenance import Provenance
from jetcal.config.settings import ModelSettings
from jetcal.methods.method import iterate
from jetcal.response.estimators import estimator_named
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.estimators.quantile_grid import QUANTILE_SCORES, central_moment
from jetcal.response.regions import Regions
from jetcal.study.closure_table import region_labels, variables_of
from jetcal.study.derive import method_of
from jetcal.study.distribution.from_jets import measured_gaussian
from jetcal.study.distribution.prediction import RegionModel
from jetcal.study.distribution.surface_fit import surface_through
from jetcal.study.resolution.points import resolution_from_exact
from jetcal.theory.calibrated import Smearing, exact_centre
from jetcal.theory.closure_predictors import ModelPredictor, PredictedClosure
from jetcal.theory.series import TaylorSeries
from jetcal.toy.detector import Detector
from jetcal.toy.fitted import FittedSpec
from jetcal.toy.layout import region_detectors
from jetcal.toy.model import resolve_model, with_model_resolved


class PredictionTable(Table):
    """Predicted closure and resolution, with one row per estimator, region and truth value."""

    def _printout(self) -> Printout:
        shown = {
            "response": "response",
            "closure_exact": "closure",
            "closure_first_order": "1st order",
            "closure_next_order": "next order",
            "resolution_exact": "resolution",
            "resolution_first_order": "σ/f'",
            "resolution_divide_by_r": "σ/R",
            "iterated_ratio_exact": "iterated",
            "iterated_ratio_first_order": "estimate",
        }
        columns = {"estimator": self["estimator"].tolist(), "region": region_labels(self)}
        if not variables_of(self):
            del columns["region"]
        columns["x"] = [f"{x:g}" for x in self["x"]]
        for name, title in shown.items():
            digits = 1e-4 if name.startswith("closure") else 0.1 if "ratio" in name else 0
            if np.isfinite(self[name]).any():
                columns[title] = [with_error(v, digits).partition(" ")[0] for v in self[name]]
        note = (
            "iterated: non-closure after a second inversion over that before; estimate: the paper's"
        )
        rows = list(zip(*columns.values(), strict=True))
        title = f"Predictions for method {', '.join(dict.fromkeys(self['method']))}"
        return Printout(
            title,
            list(columns),
            rows,
            notes=[note] if "iterated" in columns else [],
            optional=("next order", "response", "σ/R"),
        )


_TARGETS_PER_E_FOLD = 30
# Below this the non-closure is numerical noise, and a ratio to it means nothing.
_VISIBLE_NON_CLOSURE = 1e-6


def _predictor(detector: Detector, estimator: Estimator, points: Floats) -> ModelPredictor:
    """Closure is sought over the model's whole range, so that `points` do not change the curve."""
    wanted = np.append(detector.truth_points, points)
    low = wanted.min()
    high = wanted.max()
    targets = np.geomspace(low, high, int(np.log(high / low) * _TARGETS_PER_E_FOLD) + 6)
    return ModelPredictor(detector, estimator, detector.grid(targets), targets)


def calibrate_model(settings: ModelSettings, name: str) -> Chain:
    """The calibration for the estimator `name`, from the model's exact density."""
    spec, settings = with_model_resolved(settings)
    regions = Regions.from_edges(settings.by)
    estimator = estimator_named(name, settings.core_window)
    parts = []
    closures = []
    surfaces: list[QuantileSurface | None] = []
    for detector in region_detectors(spec, regions):
        predictor = _predictor(detector, estimator, np.array(settings.points or []))
        try:
            f = predictor.f
            x = predictor.targets
            method_result = method_of(settings).solve(predictor, estimator)
        except NotIncreasingError as error:
            raise NotIncreasingError(f"{name}: {error}") from error
        points = Points(x, x, x, f(x) / x, np.zeros_like(x), predictor.width(x) / x)
        closures.append((x, predictor.closure_with(method_result.curve)))
        parts.append(
            RegionCalibration(Fit(f, "model", points, f.x_range, np.zeros(2)), method_result)
        )
        quantiles = (detector.reco(x[:, None], QUANTILE_SCORES) - f(x)[:, None]) / x[:, None]
        surfaces.append(surface_through(np.log(x), quantiles))
    return Chain(
        (),
        BinnedStep(estimator, settings.method, regions, tuple(parts)),
        Provenance(settings).as_dict(),
        resolution=resolution_from_exact([(x, found.resolution) for x, found in closures]),
        distribution=JetDistribution(regions=surfaces),
        non_closure=_non_closure(regions, closures),
    )


def _non_closure(
    regions: Regions, closures: Sequence[tuple[Floats, PredictedClosure]]
) -> NonClosure | None:
    """An uncertainty source can depend on nothing but eta and pT."""
    if regions.names not in ((), ("eta",), ("abseta",)):
        return None
    curves = [
        NonClosureCurve(x=x.tolist(), size=np.abs(np.nan_to_num(found.closure - 1)).tolist())
        for x, found in closures
    ]
    edges = list(regions.edges[0]) if regions.names else [-math.inf, math.inf]
    return NonClosure(eta_edges=edges, is_absolute=regions.names == ("abseta",), curves=curves)


def model_warnings(chains: Sequence[Chain], settings: ModelSettings) -> list[Finding]:
    """Where a method fell short, and what is taken for granted if the model is a calibration."""
    found = [
        Finding("method_shortfall", part.method_result.shortfall).about(chain.estimator.name)
        for chain in chains
        for part in chain.last.parts
        if part.method_result.shortfall
    ]
    spec, settings = with_model_resolved(settings)
    if isinstance(spec, FittedSpec):
        found += spec.notes(Regions.from_edges(settings.by), np.array(settings.points or []))
    return list(dict.fromkeys(found))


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
    estimator = step.estimator
    part = step.parts[region]
    name = estimator.name
    curve = part.curve
    centre, width = exact_centre(smearing, estimator, x, curve)
    raw_centre, raw_width = exact_centre(smearing, estimator, x)
    series = TaylorSeries(curve, x, raw_centre, raw_width)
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


def _own_smearings(chain: Chain) -> list[Smearing | None]:
    """Before format 3 only widths were stored, so the jets are then taken as Gaussian."""
    parts = chain.last.parts
    surfaces = chain.distribution.regions if chain.distribution else [None] * len(parts)
    found = (own or measured_gaussian(part.fit) for part, own in zip(parts, surfaces, strict=True))
    return [RegionModel(part, own) if own else None for part, own in zip(parts, found, strict=True)]


def smearings_for(chain: Chain, settings: ModelSettings) -> Sequence[Smearing | None]:
    """The distribution of the last step's input in each region; None for one with no jets.

    It is that of the model that was given, else of the model that the calibration was derived from,
    and else the one that was fitted with it.
    """
    derived_with = chain.provenance.settings
    if "model" in settings.model_fields_set:
        model = settings.model
    elif isinstance(derived_with, ModelSettings):
        model = derived_with.model
    elif settings.sigma is None:
        return _own_smearings(chain)
    else:
        raise JetcalError("sigma changes a model, and this calibration has none; give a model too")
    if chain.earlier:
        raise JetcalError("a model's jets can go through one step; this calibration has several")
    return region_detectors(resolve_model(model, settings.sigma), chain.last.regions)


def predict_all(chains: list[Chain], settings: ModelSettings) -> PredictionTable:
    tables = []
    for chain in chains:
        for region, smearing in enumerate(smearings_for(chain, settings)):
            if smearing is None:
                continue
            x = chain.last.parts[region].fit.points.x
            x = np.array(settings.points) if settings.points else x
            if isinstance(smearing, Detector):
                x = x if settings.points else smearing.truth_points
                smearing.check(x)
            tables.append(predict_region(chain.last, region, smearing, x))
    if not tables:
        raise JetcalError("the jets of this calibration have no width to predict from")
    return PredictionTable(stack(tables))
