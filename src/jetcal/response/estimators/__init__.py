"""The ways to say where a distribution is centred and how wide it is.

There is one module for each name in `base.choices.ESTIMATORS`. It holds a subclass of `Estimator`
with the same name, capitalised.
"""

import importlib

from jetcal.response.estimators.estimator import DEFAULT_CORE_WINDOW, Estimator


def estimator_named(name: str, core_window: float = DEFAULT_CORE_WINDOW) -> Estimator:
    module = importlib.import_module(f"{__name__}.{name}")
    kind: type[Estimator] = getattr(module, name.capitalize())
    return kind(core_window)
