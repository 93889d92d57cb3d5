"""Calibration and closure for jets that are already in memory."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jetcal.base.errors import JetcalError, suggest
from jetcal.base.files import PathLike
from jetcal.base.findings import Finding
from jetcal.calibration.calibration import Calibration, chain_of, pick_variables
from jetcal.calibration.existing_correction import ExistingCorrection
from jetcal.calibration.jet_arrays import flatten_jets
from jetcal.config.resolve_settings import override
from jetcal.config.run_options import Execution
from jetcal.config.settings import SampleSettings
from jetcal.execution.engine import start_engine
from jetcal.response.pairs import MASS_RATIO, RECO_MASS, TRUTH_ETA, TRUTH_MASS
from jetcal.sources.arrays import ArraySource, split_by
from jetcal.sources.files import inherited_study_settings
from jetcal.study.closure_table import ClosureTable
from jetcal.study.run import run_closure, run_study


def _warn(messages: Sequence[Finding]) -> None:
    for message in messages:
        message.warn(stacklevel=3)


def _named_arrays(name: str, given: Any) -> dict[str, Any]:
    if given is None:
        return {}
    if not hasattr(given, "keys"):
        raise JetcalError(f"{name} must be a dict of arrays by name, got {type(given).__name__}")
    return {str(key): given[key] for key in given.keys()}  # noqa: SIM118 (a DataFrame will do)


def _merged(*groups: Mapping[str, Any]) -> dict[str, Any]:
    """A variable may be given in several places, but it has one set of values."""
    merged: dict[str, Any] = {}
    for name, values in (item for group in groups for item in group.items()):
        if merged.setdefault(name, values) is not values:
            first, second = flatten_jets({name: merged[name], f"{name} again": values})[0]
            if not np.array_equal(first, second, equal_nan=True):
                raise JetcalError(f"{name} is given twice, with different values")
    return merged


def _true_and_raw(name: str, given: Any) -> tuple[Any, Any]:
    if not (isinstance(given, tuple | list) and len(given) == 2) or np.isscalar(given[0]):
        raise JetcalError(f"{name} must be two arrays, the true values and the raw ones")
    return given[0], given[1]


def _variables_for(names: Sequence[str], values: Mapping[str, Any]) -> dict[str, Any]:
    """The source makes the ratio that a mass step takes, from the raw mass."""
    picked = pick_variables([name for name in names if name != MASS_RATIO], values)
    if MASS_RATIO in names:
        given = {"mass": values.get(RECO_MASS, values.get("mass"))}
        picked[RECO_MASS] = pick_variables(["mass"], given)["mass"]
    return picked


def derive(
    truth: Any,
    reco: Any,
    weight: Any = None,
    *,
    estimator: str = "median",
    method: str = "plain",
    bins: Any = None,
    by: Mapping[str, tuple[Any, Any]] | None = None,
    feature: Mapping[str, Any] | None = None,
    offset: Mapping[str, Any] | None = None,
    mass: tuple[Any, Any] | None = None,
    eta_correction: tuple[Any, Any] | None = None,
    quantity: str | None = None,
    after: Calibration | PathLike | Sequence[PathLike] | None = None,
    variables: Mapping[str, Any] | None = None,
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
        ``{"flavour": pdg_codes}`` calibrates uds, c, b and g jets apart.
    feature
        Up to eight variables that the calibration is smooth in: ``{"eta": eta, "tracks": n}``.
        NaN is a missing value. A name that ends in phi is periodic.
    offset
        ``{"rho": rho, "area": area}``: first take off pileup. The offset depends on eta too, if
        that is given here or anywhere else.
    mass
        ``(truth_mass, reco_mass)``: calibrate the mass too, and both as functions of both true
        values. `Calibration.apply_mass` then gives it.
    eta_correction
        ``(truth_eta, reco_eta)``: also fit the bias of reco eta, for `Calibration.apply_eta`.
    quantity
        ``pt``, ``energy`` or ``mass``, for exports and for `after`. By default pt.
    after, variables
        A calibration, its file, or a correctionlib file as ``FILE:NAME``, to derive on top of; and
        the values of those of its variables that are not given elsewhere.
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
    values, edges = split_by({} if by is None else by)
    if without_edges := [name for name in values if name not in edges]:
        raise JetcalError(f"by: {without_edges[0]} needs its edges, as (values, edges)")
    features = _named_arrays("feature", feature)
    existing = ExistingCorrection.named(after)
    if offset is not None and not {"rho", "area"} <= set(_named_arrays("offset", offset)):
        raise JetcalError("offset needs the values of rho and area: {'rho': rho, 'area': area}")
    values = _merged(
        values, features, _named_arrays("offset", offset), _named_arrays("variables", variables)
    )
    if mass is not None:
        truth_mass, reco_mass = _true_and_raw("mass", mass)
        values = _merged(values, {TRUTH_MASS: truth_mass, RECO_MASS: reco_mass})
    if eta_correction is not None:
        truth_eta, reco_eta = _true_and_raw("eta_correction", eta_correction)
        values = _merged(values, {TRUTH_ETA: truth_eta, "eta": reco_eta})
    values |= _variables_for(existing.variables, values)
    settings = SampleSettings.parse(
        {
            "estimator": estimator,
            "method": method,
            "bins": bins,
            "by": edges,
            "feature": list(features),
            "offset": offset is not None,
            "mass": mass is not None,
            "eta_correction": eta_correction is not None,
            "quantity": quantity,
            "after": existing.text,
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
    source = ArraySource(truth, reco, weight, values, settings, existing)
    with start_engine(Execution.parse({"threads": threads})) as engine:
        study = run_study(source, engine, jet_by_jet=False)
    _warn(study.warnings)
    return study.calibrations[settings.estimator[0]]


def closure(
    calibration: Calibration | PathLike,
    truth: Any,
    reco: Any,
    weight: Any = None,
    *,
    by: Mapping[str, Any] | None = None,
    bins: Any = None,
    reco_threshold: float | str | None = None,
    recover: bool | None = None,
    threads: int | None = None,
    **variables: Any,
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
        ``{"rho": (rho, edges)}`` shows the closure in these bins of a variable. The values alone,
        as in ``{"eta": eta}``, do what a keyword does.
    bins, reco_threshold, recover
        By default as the calibration was derived.
    threads
        By default as many as this process has CPUs.
    **variables
        The values of the calibration's variables, as for `Calibration.apply`. With
        ``mass=(truth_mass, reco_mass)`` the closure of the mass is measured too.

    Returns
    -------
    Table
        The columns of closure.csv, with one row for each region and truth bin. Its attribute
        ``mass_closure`` is the table of that name.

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
    values, edges = split_by({} if by is None else by, chain.variables)
    true_mass = {}
    if chain.mass_step and isinstance(variables.get("mass"), tuple):
        true_mass[TRUTH_MASS], variables["mass"] = _true_and_raw("mass", variables["mass"])
    values = _merged(values, variables)
    if unknown := [name for name in variables if name not in (*chain.keywords, "eta", *edges)]:
        raise JetcalError(f"unknown keyword {unknown[0]!r}{suggest(unknown[0], chain.keywords)}")
    variables = {name: values[name] for name in edges} | _variables_for(chain.variables, values)
    variables |= true_mass
    given = {"bins": bins, "reco_threshold": reco_threshold, "recover": recover}
    merged = override(inherited_study_settings(chain), given)
    settings = SampleSettings.parse({**merged, "by": chain.last.regions.as_dict() | edges})
    source = ArraySource(truth, reco, weight, variables, settings)
    with start_engine(Execution.parse({"threads": threads})) as engine:
        study = run_closure(source, engine, [chain])
    _warn(study.warnings)
    study.closure.mass_closure = study.mass_closure
    return study.closure
