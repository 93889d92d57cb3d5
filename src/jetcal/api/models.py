"""What follows from a model with no sampling."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike
from jetcal.calibration.calibration import Calibration, data_of
from jetcal.calibration.data import CalibrationData
from jetcal.output.directory import OutputDirectory
from jetcal.response.regions import check_region
from jetcal.study.engine import start_engine
from jetcal.study.histogram_file import digest
from jetcal.study.predicting import calibrate_model, predict_all, smearings_for
from jetcal.study.prediction_table import PredictionTable
from jetcal.study.settings import Execution, MethodSettings, ModelSettings
from jetcal.theory import exact_density


def predict_with_calibrations(
    calibration: Calibration | None, values: dict[str, Any]
) -> tuple[PredictionTable, list[CalibrationData]]:
    settings = ModelSettings.parse(values)
    fixed = sorted(settings.model_fields_set & set(MethodSettings.model_fields))
    if calibration is not None and fixed:
        raise JetcalError(f"{fixed[0]} cannot be given with a calibration, which has its own")
    with start_engine(Execution()):
        if calibration is None:
            calibrations = [calibrate_model(settings, name) for name in settings.estimator]
        else:
            calibrations = [data_of(calibration)]
        return predict_all(calibrations, settings), calibrations


def save_calibrations_in(path: PathLike, calibrations: list[CalibrationData], force: bool) -> None:
    run = digest([calibration.provenance for calibration in calibrations])
    with OutputDirectory(path, run, force).publishing() as scratch:
        for data in calibrations:
            Calibration(data).save(scratch / f"calibration_{data.estimator.name}.json")


def predict(calibration: Calibration | None = None, **settings: Any) -> PredictionTable:
    """Exact closure and resolution, beside the paper's approximations, as ``jetcal predict``.

    The keywords are the command's flags: `model`, `sigma`, `points`, `estimator`, `method` and so
    on. Given a `calibration`, it is that which is applied to the model's jets. If no model is
    known, the jets are taken as Gaussian, with the response and the widths that it measured.

    >>> table = predict(estimator="peak", points=[20])
    >>> round(float(table["closure_exact"][0]), 4)
    1.0801
    """
    return predict_with_calibrations(calibration, settings)[0]


def derive_model(estimator: str = "median", **settings: Any) -> Calibration:
    """The calibration of a model, computed from its exact density. Keywords as for `predict`."""
    parsed = ModelSettings.parse({"estimator": estimator, **settings})
    if len(parsed.estimator) > 1:
        raise JetcalError("estimator: a calibration has one; call derive_model once for each")
    with start_engine(Execution()):
        return Calibration(calibrate_model(parsed, parsed.estimator[0]))


def calibrated_density(
    calibration: Calibration,
    truth: ArrayLike,
    calibrated: ArrayLike,
    *,
    region: int = 0,
    model: Any = None,
    sigma: float | None = None,
) -> Floats:
    """The density ρ(z | x) of the calibrated value z, for the jets that `predict` would assume."""
    data = data_of(calibration)
    check_region(region, data.regions.count)
    smearing = smearings_for(data, ModelSettings.parse({"model": model, "sigma": sigma}))[region]
    x, z = (np.asarray(values, dtype=np.float64) for values in (truth, calibrated))
    return exact_density.calibrated_density(smearing, data.parts[region].curve, x, z)
