"""A detector model, from a bundled name, a TOML file or keywords."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from numpy.typing import ArrayLike

from jetcal.base.arrays import Floats, matching_floats
from jetcal.base.errors import JetcalError, suggest
from jetcal.base.files import PathLike, as_path, read_toml
from jetcal.toy.detector import Detector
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
        model = cls.__new__(cls)
        model._spec = ModelSpec.parse(read_toml(path), str(path))
        return model

    def as_dict(self) -> dict[str, Any]:
        """The keywords that make this model."""
        return self._spec.model_dump(exclude_none=True)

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
        return Detector(self._spec, own_eta, rho * area, tracks).location(x)

    def sigma(
        self, x: ArrayLike, eta: float = 0.0, *, rho: ArrayLike = 0.0, area: ArrayLike = 0.5
    ) -> Floats:
        """The width parameter of the reco distribution at truth x."""
        x, own_eta, rho, area = matching_floats(x=x, eta=eta, rho=rho, area=area)
        return Detector(self._spec, own_eta, rho * area).spread(x)

    def __repr__(self) -> str:
        return tomli_w.dumps(self.as_dict())


ModelLike = Model | Mapping[str, Any] | PathLike


def resolve_model(model: ModelLike, sigma: float | None = None) -> ModelSpec:
    """The model's specification, with a constant resolution `sigma` if that is given."""
    if not isinstance(model, Model):
        model = Model(**model) if isinstance(model, Mapping) else Model.load(model)
    return model._spec if sigma is None else Model(**{**model.as_dict(), "resolution": sigma})._spec
