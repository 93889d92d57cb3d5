"""From histograms to the binned step of a calibration."""

from collections.abc import Sequence

from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.base.progress import Progress
from jetcal.calibration.fit import fit_response
from jetcal.calibration.points import measure_points
from jetcal.calibration.region import RegionCalibration, borrow_curve
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.config.settings import MethodSettings
from jetcal.histograms.record import FillRecord
from jetcal.methods.method import Method
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.region_response import RegionResponse, responses_in
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.study.diagnostics.curves import curve_warnings, why_nothing_was_measured
from jetcal.study.diagnostics.thresholds import threshold_warnings
from jetcal.study.diagnostics.wording import input_names
from jetcal.theory.closure_predictors import HistogramPredictor


def method_of(settings: MethodSettings) -> Method:
    return Method(settings.method, settings.iterations, settings.corrected_parameters)


def region_responses(
    histogram: ResponseHistogram,
    estimator: Estimator,
    thresholds: Sequence[RegionThresholds],
    recover: bool,
) -> list[RegionResponse]:
    cells_of = histogram.flattened_cells
    return list(responses_in(cells_of, histogram.binning, estimator, thresholds, recover))


def derive_binned_step(
    responses: Sequence[RegionResponse], record: FillRecord, progress: Progress
) -> tuple[BinnedStep, list[Finding]]:
    """The step, and the warnings about it. There is one of `responses` for each region."""
    binning = responses[0].binning
    estimator = responses[0].estimator
    settings = record.settings
    regions = binning.regions
    own = {}
    raised_starts = []
    for region, response in enumerate(responses):
        points, spans = measure_points(response)
        try:
            if fit := fit_response(points, settings.extrapolation):
                left_out = len(points) - len(fit.points)
                if left_out:
                    raised_starts.append(fit.curve.x_range[0])
                predictor = HistogramPredictor(response, fit.curve, fit.points, spans[left_out:])
                method_result = method_of(settings).solve(predictor, estimator)
                own[region] = RegionCalibration(fit, method_result)
        except JetcalError as error:
            where = ", ".join(filter(None, [estimator.name, regions[region].label]))
            raise JetcalError(f"{where}: {error}") from error
        progress(f"fitting the {estimator.name}", region + 1, regions.count)
    warnings = threshold_warnings(responses)
    if not own:
        names = input_names(record.provenance)
        cause = why_nothing_was_measured(responses)
        raise JetcalError(f"no {estimator.name} calibration can be made from {names}: {cause}")
    if raised_starts:
        warnings.append(
            Finding(
                "frozen_factor",
                f"{estimator.name}: below truth {max(raised_starts):.4g} GeV the response is "
                "not clearly positive, so the factor is frozen there; --extrapolation linear "
                "would use those bins",
            )
        )
    parts = tuple(
        own[region] if region in own else borrow_curve(region, response.cells, regions, own)
        for region, response in enumerate(responses)
    )
    step = BinnedStep(estimator, settings.method, regions, parts, settings.outside)
    return step, warnings + curve_warnings(step, binning)
