"""The calibration: one curve per region, inverted jet by jet."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats, flat_floats
from jetcal.base.choices import Outside
from jetcal.base.display import Displayed, Sheet
from jetcal.base.errors import JetcalError, JetcalWarning
from jetcal.base.files import PathLike
from jetcal.base.options import Options
from jetcal.calibration.data import CalibrationData
from jetcal.calibration.region import RegionCalibration
from jetcal.calibration.shapes import Flat, map_jets
from jetcal.calibration.storage import StoredCalibration, StoredRegion
from jetcal.calibration.validity import count_outside_unexpectedly, outside_by_warning
from jetcal.response.estimators import Estimator
from jetcal.response.regions import Regions

# Jets are converted and located this many at a time, which keeps the copies in the cache.
_BATCH = 1 << 16


class Calibration(Displayed):
    """Turns raw reco values into calibrated ones. Made by `jetcal.derive` or `jetcal.load`.

    Its methods take a number, a NumPy array or an Awkward array, and return the same shape.
    Variables such as ``eta`` are keywords, with one value per jet, per event or for all.
    """

    def __init__(self, data: CalibrationData) -> None:
        self._data = data

    @property
    def estimator(self) -> str:
        """The centre that is calibrated: ``mean``, ``median``, ``mode`` or ``peak``."""
        return self._data.estimator.name

    @property
    def method(self) -> str:
        """``plain``, ``iterated``, ``corrected`` or ``exact``."""
        return self._data.method

    @property
    def extrapolation(self) -> str:
        """Beyond the fitted range, ``constant`` freezes the factor and ``linear`` continues f."""
        return self._data.extrapolation

    @property
    def outside(self) -> str:
        """Beyond the `by` edges, ``raw`` leaves jets as they are and ``nearest`` uses that bin."""
        return self._data.outside

    @property
    def by(self) -> dict[str, list[float]]:
        """The edges of each variable that the calibration depends on."""
        return self._data.regions.as_dict()

    @property
    def provenance(self) -> dict[str, Any]:
        """The inputs and the configuration that it was derived from."""
        return self._data.provenance

    def apply(self, reco: Any, /, **variables: Any) -> Any:
        """The calibrated value z = g⁻¹(y) of each raw value y, in the unit it was derived in.

        Jets outside the `by` edges stay raw unless `outside` is ``nearest``. That raises a warning,
        except for edges in eta, which usually mark the acceptance. NaN in `reco` or in a
        variable gives NaN. float32 gives float32, and every other type float64.
        """
        jets = left_raw = 0

        def calibrate(values: Flat, columns: dict[str, Flat]) -> Flat:
            nonlocal jets, left_raw
            jets += len(values)
            single = values.dtype == np.float32
            out: Flat = np.empty(len(values), np.float32 if single else np.float64)
            buffer = np.empty(min(len(values), _BATCH))
            for start in range(0, len(values), _BATCH):
                batch = slice(start, start + _BATCH)
                result, region = out[batch], None
                if columns:
                    located = {name: column[batch] for name, column in columns.items()}
                    region = self._data.served_regions.locate(located, len(result))
                    left_raw += count_outside_unexpectedly(self._data, located, region)
                if single:
                    result[:] = self._data.calibrate(values[batch], region, buffer[: len(result)])
                else:
                    self._data.calibrate(values[batch], region, result)
            return out

        calibrated = self._map(calibrate, "reco", reco, variables)
        if left_raw:
            message = outside_by_warning(self._data, left_raw, jets)
            warnings.warn(message, JetcalWarning, stacklevel=2)
        return calibrated

    def response(self, truth: Any, /, **variables: Any) -> Any:
        """The fitted response R = f(x) / x at each truth value x."""
        return self._map_regions(lambda part, x: part.fit.curve(x) / x, 1, truth, variables)

    def response_error(self, truth: Any, /, **variables: Any) -> Any:
        """The statistical error on `response`; beyond the fitted range, a rough guide."""
        return self._map_regions(lambda p, x: p.fit.response_error(x), np.nan, truth, variables)

    def error(self, reco: Any, /, **variables: Any) -> Any:
        """The statistical error on `apply`, in its unit; beyond the fitted range, a rough guide."""

        def on_calibrated(part: RegionCalibration, y: Floats) -> Floats:
            z = part.curve.inverse(y)
            linear = part.curve.extrapolation == "linear"
            lever = np.maximum(np.abs(z), part.fit.band_x[0] * linear)
            return np.asarray(part.fit.response_error(z) * lever / part.curve(z, 1))

        return self._map_regions(on_calibrated, np.nan, reco, variables)

    def save(self, path: PathLike) -> None:
        """Write a JSON file that `jetcal.load` reads."""
        StoredCalibration(
            estimator=self.estimator,
            core_window=self._data.estimator.core_window,
            method=self.method,
            extrapolation=self.extrapolation,
            outside=self.outside,
            by=self.by,
            provenance=self.provenance,
            regions=[StoredRegion.of(part) for part in self._data.parts],
        ).write(path)

    def _map_regions(
        self,
        function: Callable[[RegionCalibration, Floats], Floats],
        outside: float,
        jets: Any,
        variables: Mapping[str, Any],
    ) -> Any:
        def evaluate_flat(values: Flat, columns: dict[str, Flat]) -> Flat:
            region = self._data.served_regions.locate(columns, len(values))
            return self._data.per_region(function, outside, flat_floats(values), region)

        return self._map(evaluate_flat, "the first argument", jets, variables)

    def _map(
        self,
        function: Callable[[Flat, dict[str, Flat]], Flat],
        name: str,
        jets: Any,
        variables: Mapping[str, Any],
    ) -> Any:
        needed = pick_variables(self._data.regions.names, variables)
        arrays = {name: jets, **{f"variable {key}": values for key, values in needed.items()}}
        return map_jets(
            lambda flat: function(flat[0], dict(zip(needed, flat[1:], strict=True))), arrays
        )

    def _sheet(self) -> Sheet:
        data, rows, troubled = self._data, [], set()
        for index, part in enumerate(data.parts):
            low, high = part.fit.curve.x_range
            ends = part.fit.curve.y_range / part.fit.curve.x_range
            source = part.kind
            if part.borrowed_from is not None:
                source = f"from {data.regions.label(part.borrowed_from)}"
            if part.kind not in ("spline", "model") or part.outcome.shortfall:
                troubled.add(index)
            label = data.regions.label(index) or "all"
            rows.append(
                [label, source, f"{low:.4g} to {high:.4g}", f"{ends[0]:.4f} to {ends[1]:.4f}"]
            )
        title = f"Calibration: {self.estimator}, {self.method}, {self.extrapolation} extrapolation"
        return Sheet(title, ("region", "curve", "x", "response"), rows, frozenset(troubled))


def pick_variables(names: tuple[str, ...], given: Mapping[str, Any]) -> dict[str, Any]:
    """The values of the variables `names`; `abseta` may come from `eta`."""
    picked = {}
    for name in names:
        source = "eta" if name == "abseta" and name not in given else name
        if given.get(source) is None:
            others = f"; got {', '.join(given)}" if given else ""
            raise JetcalError(f"this calibration depends on {name}, which was not given{others}")
        picked[name] = np.abs(given[source]) if name == "abseta" else given[source]
    return picked


def data_of(calibration: Calibration) -> CalibrationData:
    if not isinstance(calibration, Calibration):
        raise JetcalError(f"expected a Calibration, got {type(calibration).__name__}")
    return calibration._data


class _Overrides(Options):
    outside: Outside | None = None


def load(path: PathLike, *, outside: str | None = None) -> Calibration:
    """Read a calibration that `Calibration.save` or the command line wrote.

    `outside` replaces what the file says about jets beyond the `by` edges: ``raw`` or ``nearest``.
    """
    outside = _Overrides.parse({"outside": outside}).outside
    stored = StoredCalibration.read(path)
    regions, parts = Regions.from_edges(stored.by), []
    for index, region in enumerate(stored.regions):
        try:
            parts.append(region.build(stored.extrapolation))
        except JetcalError as error:
            where = f" in {regions.label(index)}" if regions.names else ""
            raise JetcalError(f"{path} is damaged{where}: {error}") from error
    estimator = Estimator(stored.estimator, stored.core_window)
    outside = outside or stored.outside
    data = CalibrationData(
        estimator, stored.method, regions, tuple(parts), stored.provenance, outside
    )
    return Calibration(data)
