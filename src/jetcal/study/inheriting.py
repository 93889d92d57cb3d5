"""The settings that a calibration hands on to the jets it is applied to."""

from collections.abc import Mapping, Sequence
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.calibration.data import CalibrationData
from jetcal.study.gathering import gather_over
from jetcal.study.settings import FIXED_BY_CALIBRATION, MethodSettings


def inherited_study_settings(calibration: CalibrationData) -> dict[str, Any]:
    """A toy's threshold belongs to its model, and is not handed on."""
    config = calibration.provenance.get("config", {})
    keys = (
        ("bins",) if "model" in config else ("bins", "reco_threshold", "recover", "response_scale")
    )
    return {key: config[key] for key in keys if key in config}


def inherited_input_options(
    calibration: CalibrationData, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Those typed to derive it, so that the same raw value is read. A preset resets them."""
    typed = {} if given.get("preset") else dict(calibration.provenance.get("given", {}))
    if given.get("reco"):
        typed.pop("unit", None)  # It was the unit of another branch.
    return gather_over(typed, given)


def closure_settings(
    calibrations: Sequence[CalibrationData], given: Mapping[str, Any]
) -> dict[str, Any]:
    """`given` on top of what the calibrations were derived with, and binned by their variables."""
    first, names = calibrations[0], [calibration.estimator.name for calibration in calibrations]
    if len(set(names)) < len(names) or any(c.regions != first.regions for c in calibrations):
        raise JetcalError(
            "calibrations measured together need different estimators and the same `by`"
        )
    merged = gather_over(inherited_study_settings(first), inherited_input_options(first, given))
    by = MethodSettings.parse({"by": merged.get("by")}).by
    kept = {key: value for key, value in merged.items() if key not in FIXED_BY_CALIBRATION}
    return {**kept, "by": first.regions.as_dict() | by}
