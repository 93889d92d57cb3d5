"""Jet calibration by numerical inversion.

The names below and `jetcal.plots` are the public interface; the subpackages are not.
"""

import importlib

from jetcal.base.errors import JetcalError, JetcalWarning
from jetcal.base.version import __version__

TYPE_CHECKING = False
if TYPE_CHECKING:
    from jetcal import plots
    from jetcal.api.arrays import closure, derive
    from jetcal.api.comparing import compare
    from jetcal.api.exporting import export
    from jetcal.api.models import calibrated_density, derive_model, predict
    from jetcal.api.ntuples import read_pairs
    from jetcal.api.scanning import scan
    from jetcal.api.studies import closure_files, derive_files, run_toy
    from jetcal.base.table import Table
    from jetcal.calibration.calibration import Calibration, load
    from jetcal.study.result import Study
    from jetcal.toy.model import Model

__all__ = [
    "Calibration",
    "JetcalError",
    "JetcalWarning",
    "Model",
    "Study",
    "Table",
    "__version__",
    "calibrated_density",
    "closure",
    "closure_files",
    "compare",
    "derive",
    "derive_files",
    "derive_model",
    "export",
    "load",
    "plots",
    "predict",
    "read_pairs",
    "run_toy",
    "scan",
]

# Imported on first use, so that `jetcal --help` waits for neither Numba nor matplotlib.
_HOMES = {
    "api.arrays": ("closure", "derive"),
    "api.comparing": ("compare",),
    "api.exporting": ("export",),
    "api.models": ("calibrated_density", "derive_model", "predict"),
    "api.ntuples": ("read_pairs",),
    "api.scanning": ("scan",),
    "api.studies": ("closure_files", "derive_files", "run_toy"),
    "base.table": ("Table",),
    "calibration.calibration": ("Calibration", "load", "_unpickle_calibration"),
    "study.result": ("Study",),
    "toy.model": ("Model",),
}


def __getattr__(name: str) -> object:
    if name == "plots":
        return importlib.import_module("jetcal.plots")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jetcal.{module}"), name)
    raise AttributeError(f"module 'jetcal' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
