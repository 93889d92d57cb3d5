"""What each step of a calibration gains: closure, resolution and the quark-gluon gap."""

import itertools
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.choices import FLAVOUR
from jetcal.base.display import Printout
from jetcal.base.table import Table
from jetcal.calibration.chain import Chain
from jetcal.calibration.steps.offset import OffsetStep
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.histograms.profiles import ALL_JETS, FLAVOUR_NAMES
from jetcal.study.closure_table import usable_rows

_SHOWN_BINS = 3

_ORDER = (
    "The steps are numbered in the order in which they are applied. Each line includes those above "
    "it, and ends with the curve, which is applied last."
)


def stage_title(stage: int, step: str) -> str:
    """Stage 1 has none of the fitted steps, but only the curve and any correction before it."""
    if stage > 1:
        return f"{stage - 1}. {step}"
    return "existing correction" if step == "after" else "no step"


class StepTable(Table):
    """The columns of steps.csv, with one row per estimator, stage and wide truth bin."""

    def _printout(self) -> Printout:
        rows = []
        measured = self.where(usable_rows(self) & (self["stage"] > 0))
        bins = list(
            dict.fromkeys(zip(measured["x_low"].tolist(), measured["x_high"].tolist(), strict=True))
        )
        # Spread over the range, but not its last bin, which has few jets.
        shown = list(
            dict.fromkeys(bins[len(bins) * k // _SHOWN_BINS] for k in range(_SHOWN_BINS) if bins)
        )
        has_gap = bool(np.isfinite(measured["quark_gluon_gap"]).any())
        formats = {"resolution": "{:.4f}", **({"quark_gluon_gap": "{:+.1%}"} if has_gap else {})}
        for name, stage in dict.fromkeys(
            zip(measured["estimator"], measured["stage"], strict=True)
        ):
            own = measured.where(estimator=name, stage=stage)
            cells = [str(name), stage_title(stage, own["step"][0])]
            for (column, form), (low, _) in itertools.product(formats.items(), shown):
                values = own.where(np.isfinite(own[column]), x_low=low)[column]
                cells.append(form.format(values[0]) if len(values) else "")
            rows.append(cells)
        kinds = ["σ", "q−g"] if has_gap else ["σ"]
        heads = [f"{kind} {low:g}-{high:g}" for kind in kinds for low, high in shown]
        title = (
            "Resolution σ"
            + (" and quark-gluon gap" if has_gap else "")
            + " after each step, by truth value in GeV"
        )
        return Printout(title, ["estimator", "step", *heads], rows, notes=[_ORDER])


def tabulate_steps(feature_closure: Table) -> StepTable:
    """The rows for all jets together, with the closure of light quarks less that of gluons."""
    dropped = ("variable", "category", "low", "high")
    rows = feature_closure.where(np.isin(feature_closure["variable"], [ALL_JETS]))
    flavours = feature_closure.where(
        usable_rows(feature_closure) & np.isin(feature_closure["variable"], [FLAVOUR])
    )

    def keys(table: Table) -> list[tuple[Any, ...]]:
        return list(
            zip(*(table[name].tolist() for name in ("estimator", "stage", "x_low")), strict=True)
        )

    def of_flavour(category: str) -> Floats:
        """The closure and its error for each of `rows`."""
        own = flavours.where(np.isin(flavours["category"], [category]))
        found = dict(
            zip(keys(own), zip(own["closure"], own["closure_error"], strict=True), strict=True)
        )
        return np.array([found.get(key, (np.nan, np.nan)) for key in keys(rows)]).reshape(-1, 2).T

    quark, gluon = map(of_flavour, FLAVOUR_NAMES)
    gap = {
        "quark_gluon_gap": quark[0] - gluon[0],
        "quark_gluon_gap_error": np.hypot(quark[1], gluon[1]),
    }
    return StepTable({**{name: rows[name] for name in rows if name not in dropped}, **gap})


def describe_steps(chain: Chain) -> list[str]:
    """A sentence on each step that was fitted to a feature or to pileup."""
    sentences = []
    for step in chain.earlier[chain.inherited :]:
        if isinstance(step, SmoothStep | OffsetStep):
            start = f"{chain.estimator.name}: the step {step.label}"
            fit = step.fit
            if fit.is_significant:
                sentences.append(
                    f"{start} removes a spread of {fit.effect:.2%}, with {fit.freedom:.0f} "
                    "effective parameters."
                )
            else:
                sentences.append(
                    f"{start} does nothing: the jets show no such dependence, and it moves them by "
                    f"{fit.effect:.2%} rms. It can be left out."
                )
    return sentences
