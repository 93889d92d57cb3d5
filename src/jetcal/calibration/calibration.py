"""The calibration as users hold it."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # Its parts load on first use, and `jetcal fill` needs none.

from jetcal.base.arrays import Floats, Variables, flat_floats
from jetcal.base.choices import FLAVOUR, FLAVOUR_GROUPS, Outside
from jetcal.base.display import Displayed, Printout
from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike, as_path, read_text
from jetcal.base.options import Options
from jetcal.base.own_files import CALIBRATION, write_own_files
from jetcal.calibration import validity
from jetcal.calibration.chain import Chain
from jetcal.calibration.jet_arrays import Flat, map_jets
from jetcal.calibration.storage import MOST_MEGABYTES, chain_from_text, chain_to_text
from jetcal.response.pairs import MASS_RATIO, CutFlow, add_cutflow

MODEL_KEY = "calibration"
"""As a model, a calibration is a table with the text of its file under this key."""

# Jets are converted and calibrated this many at a time, which keeps the copies in the cache.
_BATCH = 1 << 15
# Few samples say anything about quantiles further out than this.
_RAREST = 0.001


class Calibration(Displayed):
    """Turns raw reco values into calibrated ones. Made by `jetcal.derive` or `jetcal.load`.

    Its methods take a number, a NumPy, Awkward or dask-awkward array, and return the same shape.
    Variables such as ``eta`` are keywords, with one value per jet, one per event or one for all.

    Examples
    --------
    >>> import jetcal
    >>> calibration = jetcal.derive_model(model="linear")
    >>> raw = 50 * calibration.response(50)
    >>> round(calibration.apply(raw), 3)
    50.0
    """

    def __init__(self, chain: Chain) -> None:
        self._chain = chain

    @property
    def estimator(self) -> str:
        """The centre that is calibrated: ``mean``, ``median``, ``mode`` or ``peak``."""
        return self._chain.estimator.name

    @property
    def method(self) -> str:
        """``plain``, ``iterated``, ``corrected`` or ``exact``."""
        return self._chain.last.method

    @property
    def extrapolation(self) -> str:
        """Beyond the fitted range, ``constant`` freezes the factor and ``linear`` continues f."""
        return self._chain.last.extrapolation

    @property
    def outside(self) -> str:
        """Beyond the `by` edges, ``raw`` leaves jets as they are and ``nearest`` uses that bin."""
        return self._chain.last.outside

    @property
    def by(self) -> dict[str, list[Any]]:
        """The edges of each variable that the calibration is binned in, or its flavours."""
        return self._chain.last.regions.as_dict()

    @property
    def variables(self) -> list[str]:
        """The names of all variables that `apply` needs."""
        return list(self._chain.keywords)

    @property
    def steps(self) -> list[str]:
        """The steps in the order in which they are applied. The last is always ``curve``."""
        return [step.label for step in self._chain.steps]

    @property
    def provenance(self) -> dict[str, Any]:
        """The inputs and the configuration that it was derived from."""
        return self._chain.stored_provenance

    def apply(self, reco: Any, /, **variables: Any) -> Any:
        """Calibrate jets: z = g⁻¹(y).

        Jets outside the `by` edges stay raw unless `outside` is ``nearest``. That raises a warning,
        except for edges in eta, which usually mark the acceptance. So do jets beyond the range in
        which a feature was fitted.

        Parameters
        ----------
        reco
            The raw value y of each jet, in the unit that the calibration was derived in.
        **variables
            Those that the calibration depends on. ``eta`` also serves for ``abseta``. One that
            was derived with the mass needs the raw ``mass``.

        Returns
        -------
        The calibrated values, as float32 for float32 input and else as float64. NaN in `reco` or
        in a `by` variable gives NaN, while NaN in a feature counts as a missing value.
        """
        chain = self._chain

        def calibrate(values: Flat, columns: Variables) -> Flat:
            is_single = values.dtype == np.float32
            left_raw = 0
            out: Flat = np.empty(len(values), np.float32 if is_single else np.float64)
            size = _BATCH if columns or values.dtype != np.float64 else max(len(values), 1)
            buffer = np.empty(min(len(values), size) if is_single else 0)
            by_range: CutFlow = {}
            for start in range(0, len(values), size):
                batch = slice(start, start + size)
                result = out[batch]
                own = {name: column[batch] for name, column in columns.items()}
                left_raw += validity.count_outside_unexpectedly(chain.last, own, len(result))
                add_cutflow(by_range, validity.count_by_feature_range(chain, values[batch], own))
                if is_single:
                    result[:] = chain.calibrate(values[batch], own, buffer[: len(result)])
                else:
                    chain.calibrate(values[batch], own, result)
            messages = validity.feature_range_warnings(chain, by_range)
            if left_raw:
                messages.append(validity.outside_by_warning(chain.last, left_raw, len(values)))
            for message in messages:
                message.warn(stacklevel=6)
            return out

        return self._map(calibrate, "reco", reco, variables)

    def apply_mass(self, reco: Any, /, **variables: Any) -> Any:
        """The calibrated mass, if the calibration was derived with the mass.

        A mass of zero or below is returned as it is. One that is smaller than any of the fit keeps
        the factor of the smallest, and so goes to zero with the raw one.

        Parameters
        ----------
        reco
            The raw pT or energy.
        **variables
            As for `apply`, with the raw ``mass``.

        Returns
        -------
        The mass, in the unit of `reco`.

        Examples
        --------
        >>> import jetcal, numpy as np
        >>> rng = np.random.default_rng(1)
        >>> pt = rng.uniform(200, 1000, 50_000)
        >>> mass = pt * rng.uniform(0.05, 0.4, 50_000)
        >>> raw_pt, raw_mass = rng.normal(0.9 * pt, 20), mass * rng.normal(0.8, 0.04, 50_000)
        >>> calibration = jetcal.derive(pt, raw_pt, mass=(mass, raw_mass))
        >>> round(calibration.apply_mass(450, mass=80))
        100
        """

        def calibrate(values: Flat, columns: Variables) -> Flat:
            mass = self._chain.mass_factor(flat_floats(values), columns) * columns["mass"]
            return _in_precision_of(values, mass)

        return self._map(calibrate, "reco", reco, variables)

    def mass_error(self, reco: Any, /, **variables: Any) -> Any:
        """The statistical error on `apply_mass`, for the same arguments and in the same unit."""

        def error(values: Floats, columns: Variables) -> Floats:
            mass = self._chain.mass_factor(values, columns) * np.maximum(columns["mass"], 0)
            return np.asarray(mass * self._chain.relative_mass_error(values, columns))

        return self._map_in_double(error, reco, variables, is_truth=False)

    def apply_eta(self, reco: Any, /, **variables: Any) -> Any:
        """Reco eta without its bias, if the calibration was derived with `eta_correction`.

        Parameters
        ----------
        reco
            The raw pT or energy.
        **variables
            As for `apply`, and the raw ``eta`` in any case.

        Returns
        -------
        The corrected eta. The other methods still take the raw one.
        """

        def correct(values: Flat, columns: Variables) -> Flat:
            return _in_precision_of(values, self._chain.corrected_eta(flat_floats(values), columns))

        return self._map(correct, "reco", reco, variables, [*self._chain.keywords, "eta"])

    def response(self, truth: Any, /, **variables: Any) -> Any:
        """The fitted response of the raw jets.

        Parameters
        ----------
        truth
            The truth value x.
        **variables
            As for `apply`, but ``mass`` is the true one.

        Returns
        -------
        R = f(x) / x (arXiv:1609.05195, eq. 2), and 1 outside the `by` edges.
        """
        return self._map_in_double(self._chain.response, truth, variables, is_truth=True)

    def response_error(self, truth: Any, /, **variables: Any) -> Any:
        """The statistical error on `response`, for the same arguments.

        Beyond the fitted range it is only a rough guide, and outside the `by` edges it is NaN.
        """
        return self._map_in_double(self._chain.response_error, truth, variables, is_truth=True)

    def error(self, reco: Any, /, **variables: Any) -> Any:
        """The statistical error on `apply`, for the same arguments and in the same unit.

        Beyond the fitted range it is only a rough guide, and outside the `by` edges it is NaN.
        """
        return self._map_in_double(self._chain.error, reco, variables, is_truth=False)

    def resolution(self, truth: Any, /, **variables: Any) -> Any:
        """The width of calibrated jets, from a fit of noise, stochastic and constant terms.

        The width is that of the estimator: half the 68% range for the median, the standard
        deviation for the mean, and the core's σ for the mode. A warning says if the fit is poor.

        Parameters
        ----------
        truth
            The truth value x, for which the calibrated value may stand in.
        **variables
            Those of `by`, and eta and rho (or pileup, or npv) if the calibration depends on them.

        Returns
        -------
        σ / x, and NaN outside the `by` edges.
        """
        return self._resolution(0, truth, variables)

    def resolution_error(self, truth: Any, /, **variables: Any) -> Any:
        """The statistical error on `resolution`, for the same arguments."""
        return self._resolution(1, truth, variables)

    def _resolution(self, part: int, truth: Any, variables: Mapping[str, Any]) -> Any:
        chain = self._chain

        def evaluate(values: Flat, columns: Variables) -> Flat:
            return chain.resolution_and_error(flat_floats(values), columns)[part]

        for message in chain.resolution.warnings() if chain.resolution else ():
            message.warn(stacklevel=3)
        return self._map(
            evaluate, "truth", truth, variables, chain.resolution_variables, is_truth=True
        )

    def quantile(self, q: Any, truth: Any, /, **variables: Any) -> Any:
        """A quantile of calibrated / truth, from the fitted distribution of the jets.

        It has their skew and tails, so random values of `q` smear truth jets as the detector does.
        Beyond the fitted range, the relative width and the shape stay as they are at its end. A
        warning says if the fit is poor.

        Parameters
        ----------
        q
            The share of the jets that lie below, from 0.001 to 0.999: one number, or one per jet.
        truth
            The truth value x.
        **variables
            As for `response`.

        Returns
        -------
        z / x, and NaN outside the `by` edges.

        Examples
        --------
        >>> import jetcal
        >>> calibration = jetcal.derive_model(model="linear")
        >>> low, high = calibration.quantile([0.1587, 0.8413], 50)
        >>> round(float((high - low) / 2 / calibration.resolution(50)), 2)
        1.0
        """
        return self._quantile(self._chain.calibrated_quantile, q, truth, variables)

    def quantile_error(self, q: Any, truth: Any, /, **variables: Any) -> Any:
        """The statistical error on `quantile`, for the same arguments."""
        return self._quantile(self._chain.calibrated_quantile_error, q, truth, variables)

    def _quantile(
        self,
        function: Callable[[Floats, Floats, Variables], Floats],
        q: Any,
        truth: Any,
        variables: Mapping[str, Any],
    ) -> Any:
        needed = pick_variables(self._chain.keywords, variables)

        def evaluate(flat: list[Flat]) -> Flat:
            x, share, *columns = map(flat_floats, flat)
            # Single precision must not put the limits themselves out of range.
            unknown = ~(np.abs(share - 0.5) <= 0.5 - _RAREST * (1 - 1e-4))
            if unknown.any():
                raise JetcalError(
                    f"q must lie from {_RAREST} to {1 - _RAREST}, got {share[unknown][0]:g}"
                )
            own = self._with_mass_ratio(x, dict(zip(needed, columns, strict=True)), is_truth=True)
            with np.errstate(divide="ignore", invalid="ignore"):
                return function(x, scipy.special.ndtri(share), own) / x

        for message in self._chain.fitted_distribution().warnings():
            message.warn(stacklevel=3)
        arrays = {f"variable {name}": values for name, values in needed.items()}
        return map_jets(evaluate, {"truth": truth, "q": q, **arrays})

    def save(self, path: PathLike) -> None:
        """Write the calibration as a JSON file, which `jetcal.load` reads.

        A file that is there already is replaced only if it is a calibration that nobody has edited.
        """
        write_own_files({as_path(path): chain_to_text(self._chain).encode()}, CALIBRATION)

    def _as_model(self) -> dict[str, str]:
        """The calibration as the setting `model` holds it, without the list of its inputs."""
        provenance = self._chain.stored_provenance
        config = {
            key: value for key, value in provenance.get("config", {}).items() if key != "files"
        }
        short = replace(
            self._chain, stored_provenance=provenance | {"config": config, "inputs": []}
        )
        return {MODEL_KEY: chain_to_text(short)}

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the text of the file, so it opens in any later release as that does."""
        return _unpickle_calibration, (chain_to_text(self._chain),)

    def _with_mass_ratio(self, values: Flat, columns: Variables, is_truth: bool) -> Variables:
        """The steps take the raw mass over the raw value. Beside truth, the mass is true too."""
        step = self._chain.mass_step
        if step is None or "mass" not in columns:
            return columns
        mass = flat_floats(columns["mass"])
        if is_truth:
            return {**columns, MASS_RATIO: step.ratio_at_centre(flat_floats(values), mass, columns)}
        with np.errstate(divide="ignore", invalid="ignore"):
            return {**columns, MASS_RATIO: mass / values}

    def _map_in_double(
        self,
        function: Callable[[Floats, Variables], Floats],
        jets: Any,
        variables: dict[str, Any],
        is_truth: bool,
    ) -> Any:
        def evaluate(values: Flat, columns: Variables) -> Flat:
            return function(flat_floats(values), columns)

        return self._map(evaluate, "the first argument", jets, variables, is_truth=is_truth)

    def _map(
        self,
        function: Callable[[Flat, Variables], Flat],
        name: str,
        jets: Any,
        variables: Mapping[str, Any],
        names: Sequence[str] | None = None,
        is_truth: bool = False,
    ) -> Any:
        needed = pick_variables(self._chain.keywords if names is None else names, variables)

        def evaluate(flat: list[Flat]) -> Flat:
            values, *others = flat
            columns = dict(zip(needed, others, strict=True))
            return function(values, self._with_mass_ratio(values, columns, is_truth))

        arrays = {name: jets, **{f"variable {key}": values for key, values in needed.items()}}
        return map_jets(evaluate, arrays)

    def _printout(self) -> Printout:
        step = self._chain.last
        rows = []
        troubled = set()
        for index, part in enumerate(step.parts):
            low, high = part.fit.curve.x_range
            ends = part.fit.curve.y_range / part.fit.curve.x_range
            source = part.kind
            if part.borrowed_from is not None:
                source = f"from {step.regions[part.borrowed_from].label}"
            if part.kind not in ("spline", "model") or part.method_result.shortfall:
                troubled.add(index)
            label = step.regions[index].label or "all"
            rows.append(
                [label, source, f"{low:.4g} to {high:.4g}", f"{ends[0]:.4f} to {ends[1]:.4f}"]
            )
        title = f"Calibration: {self.estimator}, {self.method}, {self.extrapolation} extrapolation"
        notes = [f"Steps: {', '.join(self.steps)}."] if self._chain.earlier else []
        notes += ["It also corrects eta."] if self._chain.eta_correction else []
        return Printout(
            title, ("region", "curve", "x", "response"), rows, frozenset(troubled), notes
        )


def _in_precision_of(given: Flat, result: Floats) -> Flat:
    return result.astype(np.float32) if given.dtype == np.float32 else result


def _unpickle_calibration(text: str) -> Calibration:
    return Calibration(chain_from_text(text, "the pickled calibration"))


# Pickles name this function, so it has to stay at an address that never changes.
_unpickle_calibration.__module__ = "jetcal"


def pick_variables(names: Sequence[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """The values of the variables `names`; `abseta` may come from `eta`."""
    picked = {}
    for name in names:
        source = "eta" if name == "abseta" and name not in given else name
        if given.get(source) is None:
            others = f"; got {', '.join(given)}" if given else ""
            raise JetcalError(f"this calibration depends on {name}, which was not given{others}")
        try:
            picked[name] = np.abs(given[source]) if name == "abseta" else given[source]
        except (TypeError, ValueError) as error:
            raise JetcalError(f"{source} must hold real numbers") from error
        if name == FLAVOUR and isinstance(group := picked[name], str):
            if group not in FLAVOUR_GROUPS:
                raise JetcalError(f"flavour is a PDG code or one of {', '.join(FLAVOUR_GROUPS)}")
            picked[name] = FLAVOUR_GROUPS[group][0]
    return picked


def calibrations_in(directory: Path) -> list[Path]:
    """The files of a study's calibrations."""
    return sorted(directory.glob("calibration_*.json")) if os.path.isdir(directory) else []  # noqa: PTH112


def calibration_file(path: PathLike) -> Path:
    """The file itself, or the one calibration in a study's directory."""
    path = as_path(path, "a calibration")
    if not os.path.isdir(path):  # noqa: PTH112 (never raises)
        return path
    files = calibrations_in(path)
    if not files:
        raise JetcalError(f"{path} holds no calibration_*.json")
    if len(files) > 1:
        names = ", ".join(file.name for file in files)
        raise JetcalError(f"{path} holds several calibrations; name one of {names}")
    return files[0]


def chain_of(calibration: Calibration | PathLike) -> Chain:
    """Wherever a calibration is wanted, its file or a study's directory will do."""
    if isinstance(calibration, str | os.PathLike):
        return load(calibration)._chain
    if not isinstance(calibration, Calibration):
        raise JetcalError(f"expected a Calibration or its file, got {type(calibration).__name__}")
    return calibration._chain


class _Overrides(Options):
    outside: Outside | None = None


def load(path: PathLike, *, outside: str | None = None) -> Calibration:
    """Read a calibration that `Calibration.save` or the command line wrote, in any release.

    Parameters
    ----------
    path
        The JSON file, or the directory of a study with one calibration.
    outside
        What to do with jets beyond the `by` edges, ``raw`` or ``nearest``, in place of what the
        file says.

    Returns
    -------
    Calibration

    Examples
    --------
    >>> import jetcal
    >>> jetcal.derive_model("mode").save("calibration.json")
    >>> jetcal.load("calibration.json").estimator
    'mode'
    """
    outside = _Overrides.parse({"outside": outside}).outside
    path = calibration_file(path)
    chain = chain_from_text(read_text(path, "a calibration", MOST_MEGABYTES), path)
    if outside:
        earlier = tuple(step.with_outside(outside) for step in chain.earlier)
        chain = replace(chain, earlier=earlier, last=chain.last.with_outside(outside))
    return Calibration(chain)


Calibrations = Calibration | PathLike | Sequence[Calibration | PathLike]


def load_all(calibrations: Calibrations) -> tuple[list[Chain], list[Path]]:
    """The calibrations, and the paths of those that were read. A directory gives all of its own."""
    given: Any = calibrations if isinstance(calibrations, list | tuple) else [calibrations]
    chains = []
    paths: list[Path] = []
    for item in given:
        if isinstance(item, Calibration):
            chains.append(chain_of(item))
        else:
            path = as_path(item, "calibration")
            files = calibrations_in(path) or [path]
            chains += map(chain_of, files)
            paths += files
    return chains, paths
