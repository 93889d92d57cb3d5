"""From histograms to calibrations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.calibration.data import CalibrationData
from jetcal.calibration.fit import fit_response
from jetcal.calibration.points import measure_points
from jetcal.calibration.region import RegionCalibration
from jetcal.response.estimators import Estimator
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.reading import Reading
from jetcal.response.threshold import Threshold, find_threshold
from jetcal.study import concerns
from jetcal.study.engine import Progress
from jetcal.study.settings import MethodSettings, StudySettings
from jetcal.theory.evidence import MeasuredEvidence
from jetcal.theory.methods import Method

Thresholds = Sequence[Threshold | None]


def method_of(settings: MethodSettings) -> Method:
    return Method(settings.method, settings.iterations, settings.corrected_parameters)


def find_thresholds(histogram: ResponseHistogram, setting: float | str) -> Thresholds:
    """One for each region. A region too sparse to show its own takes that of all regions."""
    count = histogram.binning.regions.count
    if setting != "auto":
        return [
            None if isinstance(setting, str) else Threshold(setting, setting, detected=False)
        ] * count
    overall = find_threshold(histogram.all_regions(), histogram.spectrum.sum(axis=0))
    own = (find_threshold(histogram.cells(k), histogram.spectrum[k]) for k in range(count))
    return [found or overall for found in own]


def derive_calibration(
    histogram: ResponseHistogram,
    estimator: Estimator,
    thresholds: Thresholds,
    settings: StudySettings,
    provenance: dict[str, Any],
    progress: Progress,
) -> tuple[CalibrationData, list[str]]:
    """The calibration, and what the user should be told about it."""
    binning, regions = histogram.binning, histogram.binning.regions
    readings = [
        Reading(histogram.cells(region), binning, estimator, threshold, settings.recover)
        for region, threshold in enumerate(thresholds)
    ]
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
    warnings = concerns.threshold_concerns(readings)
    if not own:
        reasons = [concerns.why_nothing_was_measured(readings), *concerns.unit_concerns(histogram)]
        names = concerns.input_names(provenance["inputs"])
        raise JetcalError(
            f"no {estimator.name} calibration can be made from {names}: {'; '.join(reasons)}"
        )
    if raised:
        warnings.append(
            f"{estimator.name}: below x = {max(raised):.4g} the response is not clearly positive, "
            "so the factor is frozen there; extrapolation = linear would use those bins"
        )
    parts = []
    for region in range(regions.count):
        source = regions.nearest(region, list(own)) if region not in own else None
        parts.append(own[region] if source is None else replace(own[source], borrowed_from=source))
    calibration = CalibrationData(estimator, settings.method, regions, tuple(parts), provenance)
    return calibration, warnings + concerns.calibration_concerns(calibration, binning)
