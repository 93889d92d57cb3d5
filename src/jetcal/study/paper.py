"""The numbers behind the six figures of arXiv:1609.05195, with Monte Carlo beside them."""

from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.table import Table
from jetcal.config.settings import ModelSettings, PaperSettings, ToySettings
from jetcal.execution.engine import Engine
from jetcal.sources.toys import ToySource
from jetcal.study.predictions import calibrate_model, predict_all
from jetcal.study.run import run_closure

SIGMA = 7.0
PILEUP_SIGMA = 9.8

_X = np.arange(20.0, 101.0)
_SAMPLED = _X % 5 == 0
_PILEUP_METHODS: dict[str, dict[str, Any]] = {
    "plain": {},
    "iterated": {},
    "corrected": {"corrected_parameters": [5, 20, 20]},
}


def _on_all_x(sampled: Floats) -> Floats:
    values = np.full(len(_X), np.nan)
    values[_SAMPLED] = sampled
    return values


def _case(
    settings: PaperSettings, engine: Engine, estimator: str, sigma: float, **method: Any
) -> dict[str, Any]:
    """The model's own calibration: its predictions, and its closure on sampled jets."""
    model = ModelSettings.parse({"sigma": sigma, "points": _X, **method})
    calibration = calibrate_model(model, estimator)
    toy = ToySettings.parse({"sigma": sigma, "points": _X[_SAMPLED], **settings.model_dump()})
    measured = run_closure(ToySource(toy), engine, [calibration]).closure
    sampled = ("closure", "closure_error", "resolution", "resolution_error")
    return {
        **dict(predict_all([calibration], model)),
        **{name: _on_all_x(measured[name]) for name in sampled},
        "third_derivative": calibration.last.parts[0].fit.curve(_X, 3),
    }


def _closure_columns(prefix: str, case: dict[str, Any]) -> dict[str, Floats]:
    return {
        f"{prefix}_closure_exact": case["closure_exact"],
        f"{prefix}_closure_first_order": case["closure_first_order"],
        f"{prefix}_closure_mc": case["closure"],
        f"{prefix}_closure_mc_error": case["closure_error"],
    }


def paper_tables(settings: PaperSettings, engine: Engine) -> dict[str, Table]:
    """By figure, in the paper's order. What the paper calls the mode is the peak here."""
    mean, peak = (_case(settings, engine, name, SIGMA) for name in ("mean", "peak"))
    pileup = {}
    for name, options in _PILEUP_METHODS.items():
        case = _case(settings, engine, "peak", PILEUP_SIGMA, method=name, **options)
        pileup[f"pileup_peak_{name}"] = case["closure_exact"]
        pileup[f"pileup_peak_{name}_mc"] = case["closure"]
        pileup[f"pileup_peak_{name}_mc_error"] = case["closure_error"]
    resolutions = ("exact", "first_order", "uncalibrated", "divide_by_r")
    figures = {
        "figure_1_mean_closure": _closure_columns("mean", mean),
        "figure_2_mean_resolution": {
            **{f"resolution_{kind}": mean[f"resolution_{kind}"] for kind in resolutions},
            "resolution_mc": mean["resolution"],
            "resolution_mc_error": mean["resolution_error"],
        },
        "figure_3_peak_closure": _closure_columns("peak", peak),
        "figure_4_pileup_closure": pileup,
        "figure_5_derivatives": {
            "slope_cubed": peak["slope"] ** 3,
            "sigma2_third_derivative": SIGMA**2 * peak["third_derivative"],
        },
        "figure_6_model": {"slope": mean["slope"], "response": mean["response"]},
    }
    return {name: Table({"x": _X, **columns}) for name, columns in figures.items()}
