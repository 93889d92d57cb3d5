"""A detector model, from a bundled name, a TOML file or keywords."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import tomli_w
from numpy.typing import ArrayLike

from jetcal.base.arrays import Floats, matching_floats
from jetcal.base.errors import JetcalError, suggest
from jetcal.base.files import PathLike, as_path, read_toml
from jetcal.calibration.calibration import Calibration, calibration_file, load
from jetcal.config.settings import ModelSettings
from jetcal.toy.detector import FormulaDetector
from jetcal.toy.fitted import FittedSpec, calibration_text
from jetcal.toy.spec import USUAL_TRACKS, ModelSpec, Spectrum


def _bundled() -> dict[str, Path]:
    """A wheel carries the checkout's `data/models` inside the package."""
    here = Path(__file__).resolve().parent
    directory = here / "models" if (here / "models").is_dir() else here.parents[2] / "data/models"
    return {path.stem: path for path in sorted(directory.glob("*.toml"))}


def _tabulated(function: Callable[[Floats], ArrayLike], spectrum: Any) -> dict[str, Any]:
    limits = Spectrum.parse(spectrum or {}, "model: spectrum")
    x = np.geomspace(limits.low / 20, limits.high * 3, 600)
    return {"kind": "table", "x": x, "f": np.asarray(function(x))}


class Model:
    """A toy detector.

    Parameters
    ----------
    response
        A table such as ``{"kind": "linear", "slope": 0.8}``, or a function of x, which is then
        tabulated around the spectrum.
    resolution
        σ in GeV, or a table with ``noise``, ``stochastic`` and ``constant``.
    shape
        ``gaussian``, ``lognormal``, or ``crystalball`` with its parameters.
    spectrum
        A table with ``low``, ``high`` and ``power``.
    eta
        A table of factors on the response and the resolution at values of ``abseta``.
    features
        A table with the effects of pileup and of the track count, for ``jetcal simulate``.
    threshold
        The raw value below which jets are lost.
    points
        The truth values at which closure is shown by default.
    description
        Free text.

    Examples
    --------
    >>> model = Model(response={"kind": "linear", "slope": 0.8}, resolution=5)
    >>> float(model.f(50))
    40.0
    """

    def __init__(self, **keys: Any) -> None:
        if callable(keys.get("response")):
            keys["response"] = _tabulated(keys["response"], keys.get("spectrum"))
        self._spec = ModelSpec.parse(keys, "model")

    @classmethod
    def load(cls, source: PathLike) -> "Model":
        """Read a TOML file, or a bundled model such as ``paper``."""
        bundled = _bundled()
        path = bundled.get(str(source).lower(), as_path(source, "model"))
        if not path.is_file():
            raise JetcalError(
                f"model {str(source)!r} is neither a file nor one of "
                f"{', '.join(bundled)}{suggest(str(source), bundled)}"
            )
        if calibration_behind(str(source)):
            raise JetcalError(f"{source} is no TOML file; give a calibration as `model` itself")
        model = cls.__new__(cls)
        model._spec = ModelSpec.parse(read_toml(path), str(path))
        return model

    def as_dict(self) -> dict[str, Any]:
        """The keywords that make this model."""
        return self._spec.model_dump(exclude_none=True)

    _as_model = as_dict

    def f(
        self,
        x: ArrayLike,
        eta: float = 0.0,
        *,
        rho: ArrayLike = 0.0,
        area: ArrayLike = 0.5,
        tracks: ArrayLike = USUAL_TRACKS,
    ) -> Floats:
        """The location of the reco distribution at truth x. The keywords need `features`."""
        x, own_eta, rho, area, tracks = matching_floats(
            x=x, eta=eta, rho=rho, area=area, tracks=tracks
        )
        return FormulaDetector(self._spec, own_eta, rho * area, tracks).location(x)

    def sigma(
        self, x: ArrayLike, eta: float = 0.0, *, rho: ArrayLike = 0.0, area: ArrayLike = 0.5
    ) -> Floats:
        """The width parameter of the reco distribution at truth x."""
        x, own_eta, rho, area = matching_floats(x=x, eta=eta, rho=rho, area=area)
        return FormulaDetector(self._spec, own_eta, rho * area).spread(x)

    def __repr__(self) -> str:
        return tomli_w.dumps(self.as_dict())


ModelLike = Model | Calibration | Mapping[str, Any] | PathLike
Spec = ModelSpec | FittedSpec
Settings = TypeVar("Settings", bound=ModelSettings)


def calibration_behind(model: object) -> Path | None:
    """The file of a calibration, if `model` names one. The name of a bundled model never does."""
    if not isinstance(model, str) or model.lower() in _bundled():
        return None
    path = as_path(model, "model")
    if os.path.isdir(path):  # noqa: PTH112 (never raises)
        return calibration_file(path)
    return path if path.suffix.lower() == ".json" else None


def resolve_model(model: str | Mapping[str, Any], sigma: float | None = None) -> Spec:
    """The model's specification, with a constant resolution `sigma` if that is given."""
    if file := calibration_behind(model):
        model = load(file)._as_model()
    if (text := calibration_text(model)) is not None:
        if sigma is not None:
            raise JetcalError("sigma changes a model file; a calibration has its own resolution")
        return FittedSpec(text)
    loaded = Model(**model) if isinstance(model, Mapping) else Model.load(model)
    if sigma is not None:
        loaded = Model(**loaded.as_dict() | {"resolution": sigma})
    return loaded._spec


def with_model_resolved(settings: Settings) -> tuple[Spec, Settings]:
    """The settings then hold the whole model. With no `by`, a calibration brings its own."""
    spec = resolve_model(settings.model, settings.sigma)
    resolved: dict[str, Any] = {"model": spec.as_dict(), "sigma": None}
    if isinstance(spec, FittedSpec) and not settings.by:
        resolved["by"] = spec.chain.last.regions.as_dict()
    return spec, settings.model_copy(update=resolved)
