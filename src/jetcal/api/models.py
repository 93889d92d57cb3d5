"""Predictions and calibrations that are computed from a toy model, with no sampling."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jetcal.api.keywords import ModelKeywords, PredictKeywords, documented
from jetcal.base.arrays import Floats, matching_floats
from jetcal.base.errors import JetcalError
from jetcal.base.file_header import digest
from jetcal.base.files import PathLike
from jetcal.calibration.calibration import Calibration, chain_of
from jetcal.calibration.chain import Chain
from jetcal.config.run_options import Execution
from jetcal.config.settings import MethodSettings, ModelSettings
from jetcal.execution.engine import start_engine
from jetcal.report.directory import OutputDirectory, locked_directory
from jetcal.response.regions import check_region
from jetcal.study.predictions import PredictionTable, calibrate_model, predict_all, smearings_for
from jetcal.theory.calibrated import density_after_calibration
from jetcal.toy.detector import FormulaDetector


def predict_with_calibrations(
    calibration: Calibration | PathLike | None, values: Mapping[str, Any]
) -> tuple[PredictionTable, list[Chain]]:
    settings = ModelSettings.parse(values)
    fixed = sorted(settings.model_fields_set & set(MethodSettings.model_fields))
    if calibration is not None and fixed:
        raise JetcalError(f"{fixed[0]} cannot be given with a calibration, which has its own")
    with start_engine(Execution()):
        if calibration is None:
            calibrations = [calibrate_model(settings, name) for name in settings.estimator]
        else:
            calibrations = [chain_of(calibration)]
        return predict_all(calibrations, settings), calibrations


def save_calibrations_in(path: PathLike, calibrations: list[Chain], force: bool) -> None:
    run = digest([chain.stored_provenance for chain in calibrations])
    with (
        locked_directory(path) as locked,
        OutputDirectory(locked, run, force).publishing() as scratch,
    ):
        for chain in calibrations:
            Calibration(chain).save(scratch / f"calibration_{chain.estimator.name}.json")


@documented(PredictKeywords, ModelSettings)
def predict(
    calibration: Calibration | PathLike | None = None, **settings: Unpack[PredictKeywords]
) -> PredictionTable:
    """Predict closure and resolution, exactly and by the paper's formulas, as ``jetcal predict``.

    Parameters
    ----------
    calibration
        Apply this to the model's jets, in place of the model's own calibration. If no model is
        given or known, the jets are those of its own fitted distribution.
    **settings

    Returns
    -------
    Table
        One row for each estimator, region and truth value.

    Examples
    --------
    >>> table = predict(estimator="peak", points=[20])
    >>> round(float(table["closure_exact"][0]), 4)
    1.0801
    """
    return predict_with_calibrations(calibration, settings)[0]


@documented(ModelKeywords, ModelSettings)
def derive_model(estimator: str = "median", **settings: Unpack[ModelKeywords]) -> Calibration:
    """Compute the calibration of a toy model from its exact density.

    Parameters
    ----------
    estimator
        ``mean``, ``median``, ``mode`` or ``peak``.
    **settings

    Returns
    -------
    Calibration
        With no statistical error.

    Examples
    --------
    >>> calibration = derive_model("mean", model="paper", method="exact")
    >>> round(float(predict(calibration, points=[20])["closure_exact"][0]), 3)
    1.0
    """
    parsed = ModelSettings.parse({"estimator": estimator, **settings})
    if len(parsed.estimator) > 1:
        raise JetcalError("estimator: a calibration has one; call derive_model once for each")
    with start_engine(Execution()):
        return Calibration(calibrate_model(parsed, parsed.estimator[0]))


def calibrated_density(
    calibration: Calibration | PathLike,
    truth: ArrayLike,
    calibrated: ArrayLike,
    *,
    region: int = 0,
    model: Any = None,
    sigma: float | None = None,
) -> Floats:
    """The probability density of the calibrated value: ρ(z | x) = g'(z) ρ(g(z) | x).

    This is eq. 8 of arXiv:1609.05195.

    Parameters
    ----------
    calibration
        Its curve is g.
    truth, calibrated
        The values of x and z, which are broadcast against each other.
    region
        The number of the `by` bin.
    model, sigma
        The distribution of the raw jets, as for `predict`.

    Returns
    -------
    numpy.ndarray
        The density, per unit of z.

    Examples
    --------
    >>> import numpy as np
    >>> z = np.linspace(-100, 150, 1001)
    >>> density = calibrated_density(derive_model(), 30, z)
    >>> round(float(np.trapezoid(density, z)), 4)
    1.0
    """
    chain = chain_of(calibration)
    check_region(region, chain.last.regions.count)
    smearing = smearings_for(chain, ModelSettings.parse({"model": model, "sigma": sigma}))[region]
    if smearing is None:
        raise JetcalError(f"region {region} had no jets, so their distribution is unknown")
    x, z = matching_floats(truth=truth, calibrated=calibrated)
    curve = chain.last.parts[region].curve
    if isinstance(smearing, FormulaDetector):
        return density_after_calibration(smearing, curve, x, z)
    # A fitted distribution is a table for each x.
    x, z = np.broadcast_arrays(x, z)
    flat_x = x.ravel()
    flat_z = z.ravel()
    density = np.full(x.size, np.nan)
    for value in np.unique(flat_x[flat_x > 0]):
        same = flat_x == value
        at = np.array([[value]])
        density[same] = density_after_calibration(smearing, curve, at, flat_z[None, same])[0]
    return density.reshape(x.shape)
