"""Calibration and closure for jets that are already in memory."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from jetcal.base.errors import JetcalError, JetcalWarning
from jetcal.calibration.calibration import Calibration, chain_of, pick_variables
from jetcal.config.execution import Execution
from jetcal.config.resolve_settings import override
from jetcal.config.settings import SampleSettings
from jetcal.execution.engine import start_engine
from jetcal.sources.arrays import ArraySource, split_by
from jetcal.sources.inherited_settings import inherited_study_settings
from jetcal.study.closure_table import ClosureTable
from jetcal.study.run import run_closure, run_study


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, JetcalWarning, stacklevel=3)


def derive(
    truth: Any,
    reco: Any,
    weight: Any = None,
    *,
    estimator: str = "median",
    method: str = "plain",
    bins: Any = None,
    by: Mapping[str, tuple[Any, Any]] | None = None,
    core_window: float = 1.5,
    iterations: int = 1,
    corrected_parameters: Sequence[float] | None = None,
    extrapolation: str = "constant",
    outside: str = "raw",
    reco_threshold: float | str = "auto",
    recover: bool = False,
    threads: int | None = None,
) -> Calibration:
    """Derive a calibration by numerical inversion (arXiv:1609.05195).

    Whatever deserves a look, such as a threshold or a sparse region, raises a `JetcalWarning`.

    Parameters
    ----------
    truth, reco
        The true and the raw value of each jet, as NumPy or Awkward arrays. A NaN in `reco`
        marks a truth jet that was not reconstructed.
    weight
        One per jet or per event, of either sign.
    estimator
        ``median``, which always closes, ``mean``, ``mode`` (a Gaussian fit within
        ±`core_window` σ) or ``peak``. The last three miss by up to several percent where the
        response bends within a resolution, unless `method` corrects for that.
    method
        ``plain``, ``iterated`` (`iterations` times), ``corrected`` (with `corrected_parameters`,
        or fitted ones) or ``exact``.
    bins
        Truth edges. The curve is fitted to finer cells inside them.
    by
        For each variable its values and its edges: ``{"eta": (eta, [-2.5, 0, 2.5])}``.
    extrapolation
        Beyond the fitted range ``constant`` freezes the factor, and ``linear`` continues f.
    outside
        Beyond the `by` edges ``raw`` leaves jets as they are, and ``nearest`` uses the nearest bin.
    reco_threshold, recover
        Bins biased by a threshold on `reco` are left out, or with `recover` corrected for it.
    threads
        By default as many as this process has CPUs.

    Returns
    -------
    Calibration

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> truth = rng.uniform(20, 200, 200_000)
    >>> calibration = derive(truth, rng.normal(0.8 * truth, 5))
    >>> round(calibration.apply(80.0))
    100
    """
    values, edges = split_by(by or {})
    if without_edges := [name for name in values if name not in edges]:
        raise JetcalError(f"by: {without_edges[0]} needs its edges, as (values, edges)")
    settings = SampleSettings.parse(
        {
            "estimator": estimator,
            "method": method,
            "bins": bins,
            "by": edges,
            "core_window": core_window,
            "iterations": iterations,
            "corrected_parameters": corrected_parameters,
            "extrapolation": extrapolation,
            "outside": outside,
            "reco_threshold": reco_threshold,
            "recover": recover,
        }
    )
    if len(settings.estimator) > 1:
        raise JetcalError("estimator: a calibration has one; call derive once for each")
    source = ArraySource(truth, reco, weight, values, settings)
    with start_engine(Execution.parse({"threads": threads})) as engine:
        study = run_study(source, engine, jet_by_jet=False)
    _warn(study.warnings)
    return study.calibrations[settings.estimator[0]]


def closure(
    calibration: Calibration,
    truth: Any,
    reco: Any,
    weight: Any = None,
    *,
    by: Mapping[str, Any] | None = None,
    bins: Any = None,
    reco_threshold: float | str | None = None,
    recover: bool | None = None,
    threads: int | None = None,
) -> ClosureTable:
    """Apply a calibration jet by jet, and tabulate its closure beside the predictions.

    Closure looks too good on the jets that the calibration was fitted to, so use others if you can.

    Parameters
    ----------
    calibration
        The one to test.
    truth, reco, weight
        As for `derive`: `reco` is the raw value.
    by
        The values of the calibration's variables, as ``{"eta": eta}``. A pair (values, edges)
        shows closure in other bins, or in bins of a further variable.
    bins, reco_threshold, recover
        By default as the calibration was derived.
    threads
        By default as many as this process has CPUs.

    Returns
    -------
    Table
        The columns of closure.csv, with one row for each region and truth bin.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> truth = rng.uniform(20, 200, 200_000)
    >>> calibration = derive(truth, rng.normal(0.8 * truth, 5))
    >>> table = closure(calibration, truth, rng.normal(0.8 * truth, 5), bins=[30, 60, 200])
    >>> table["closure"].round(2).tolist()
    [1.0, 1.0]
    """
    chain = chain_of(calibration)
    values, edges = split_by(by or {})
    variables = {name: values[name] for name in edges} | pick_variables(chain.variables, values)
    given = {"bins": bins, "reco_threshold": reco_threshold, "recover": recover}
    merged = override(inherited_study_settings(chain), given)
    settings = SampleSettings.parse({**merged, "by": calibration.by | edges})
    source = ArraySource(truth, reco, weight, variables, settings)
    with start_engine(Execution.parse({"threads": threads})) as engine:
        study = run_closure(source, engine, [chain])
    _warn(study.warnings)
    return study.closure
