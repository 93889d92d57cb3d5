"""From histograms to calibrations."""

from collections.abc import Sequence
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.calibration.borrowing import borrow
from jetcal.calibration.data import CalibrationData
from jetcal.calibration.fit import fit_response
from jetcal.calibration.points import measure_points
from jetcal.calibration.region import RegionCalibration
from jetcal.response.estimators import Estimator
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.reading import Reading
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.study.diagnostics.curves import curve_warnings, why_nothing_was_measured
from jetcal.study.diagnostics.thresholds import threshold_warnings
from jetcal.study.diagnostics.wording import input_names
from jetcal.study.engine import Progress
from jetcal.study.settings import MethodSettings, StudySettings
from jetcal.theory.evidence import MeasuredEvidence
from jetcal.theory.methods import Method


def method_of(settings: MethodSettings) -> Method:
    return Method(settings.method, settings.iterations, settings.corrected_parameters)


def read_regions(
    histogram: ResponseHistogram,
    estimator: Estimator,
    thresholds: Sequence[RegionThresholds],
    recover: bool,
) -> list[Reading]:
    return [
        Reading(histogram.flattened_cells(region), histogram.binning, estimator, own, recover)
        for region, own in enumerate(thresholds)
    ]


def derive_calibration(
    histogram: ResponseHistogram,
    estimator: Estimator,
    thresholds: Sequence[RegionThresholds],
    settings: StudySettings,
    provenance: dict[str, Any],
    progress: Progress,
) -> tuple[CalibrationData, list[str]]:
    """The calibration, and what the user should be told about it."""
    binning, regions = histogram.binning, histogram.binning.regions
    readings = read_regions(histogram, estimator, thresholds, settings.recover)
    own, raised = {}, []
    for region, reading in enumerate(readings):
        points, spans = measure_points(reading)
        try:
            if fit := fit_response(points, settings.extrapolation):
                left_out = len(points) - len(fit.points)
                raised += [fit.curve.x_range[0]] * (left_out > 0)
                evidence = MeasuredEvidence(reading, fit.curve, fit.points, spans[left_out:])
                outcome = method_of(settings).solve(evidence, estimator.name)
                own[region] = RegionCalibration(fit, outcome)
        except JetcalError as error:
            where = ", ".join(filter(None, [estimator.name, regions.label(region)]))
            raise JetcalError(f"{where}: {error}") from error
        progress(f"fitting the {estimator.name}", region + 1, regions.count)
    warnings = threshold_warnings(readings)
    if not own:
        names, reason = input_names(provenance["inputs"]), why_nothing_was_measured(readings)
        raise JetcalError(f"no {estimator.name} calibration can be made from {names}: {reason}")
    if raised:
        warnings.append(
            f"{estimator.name}: below x = {max(raised):.4g} the response is not clearly positive, "
            "so the factor is frozen there; extrapolation = linear would use those bins"
        )
    parts = tuple(
        own[region] if region in own else borrow(region, reading.cells, regions, own)
        for region, reading in enumerate(readings)
    )
    calibration = CalibrationData(
        estimator, settings.method, regions, parts, provenance, settings.outside
    )
    return calibration, warnings + curve_warnings(calibration, binning)
