"""Warnings about variables that a calibration ignores, and about steps that do harm."""

import numpy as np
from scipy.special import chdtrc

from jetcal.base.display import with_error
from jetcal.base.findings import Finding
from jetcal.base.table import Table
from jetcal.calibration.chain import Chain
from jetcal.calibration.steps.offset import OffsetStep
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.study.closure_table import usable_rows
from jetcal.study.diagnostics.wording import truth_ranges
from jetcal.study.feature_closure import bin_label, final_stage

# For each watched variable: those that take care of it, and what to try.
_WATCHED = {
    "abseta": ({"eta", "abseta"}, "--feature eta, or bins --by eta"),
    "pileup": ({"pileup", "rho", "npv"}, "--offset, or --feature pileup"),
}
# A dependence is named if it is this unlikely by chance, and surely above the usual aim of 1%.
_FALSE_ALARM = 1e-4
_NOTABLE_SPREAD = 0.01
_ERRORS = 2
# A wider resolution is named from this share and this many errors on. The errors of two stages are
# far from independent, so that is cautious.
_NOTABLE_WIDENING = 0.05
_WIDENING_ERRORS = 3


def _clearest_dependence(rows: Table) -> tuple[Table, int, int] | None:
    """The truth bin where closure differs most clearly, with its two rows; None if it is level."""
    chi2 = 0.0
    freedom = 0
    clearest = None
    largest = _NOTABLE_SPREAD
    for x_low in np.unique(rows["x_low"]):
        own = rows.where(rows["closure_error"] > 0, x_low=x_low)
        if len(own) < 2:
            continue
        closure = own["closure"]
        error = own["closure_error"]
        chi2 += float((((closure - np.average(closure, weights=error**-2)) / error) ** 2).sum())
        freedom += len(own) - 1
        assured = closure - closure[:, None] - _ERRORS * np.hypot(error, error[:, None])
        if assured.max() > largest:
            low, high = np.unravel_index(np.argmax(assured), assured.shape)
            clearest = (own, int(low), int(high))
            largest = assured.max()
    return clearest if clearest and chdtrc(freedom, chi2) < _FALSE_ALARM else None


def ignored_variable_warnings(chain: Chain, feature_closure: Table) -> list[Finding]:
    found = []
    final = final_stage(feature_closure, chain.estimator.name)
    for variable, (covering, remedy) in _WATCHED.items():
        if not len(final) or covering & set(chain.variables):
            continue
        if clearest := _clearest_dependence(final.where(variable=variable, category="")):
            rows, *ends = clearest
            closures = (with_error(rows["closure"][k], rows["closure_error"][k]) for k in ends)
            low, high = (
                f"{c} at {bin_label(rows, k)}" for c, k in zip(closures, ends, strict=True)
            )
            truth = truth_ranges([(rows["x_low"][0], rows["x_high"][0])])
            found.append(
                Finding(
                    "ignored_variable",
                    f"{chain.estimator.name}: closure depends on {variable}, which the "
                    f"calibration ignores: for {truth} it is {low}, and {high}; try {remedy}",
                )
            )
    return found


def widening_warnings(chain: Chain, steps: Table) -> list[Finding]:
    """Say if the features leave the resolution worse than it was without them.

    A feature that follows truth, such as a track count, can do that.
    """
    own = chain.earlier[chain.inherited :]
    if not (len(steps) and any(isinstance(step, SmoothStep) for step in own)):
        return []
    rows = steps.where(estimator=chain.estimator.name)
    without_features = 1 + sum(isinstance(step, OffsetStep) for step in own)
    before, after = (
        rows.where(usable_rows(rows), stage=k) for k in (without_features, rows["stage"].max())
    )
    _, old, new = np.intersect1d(before["x_low"], after["x_low"], return_indices=True)
    width = before["resolution"][old]
    growth = after["resolution"][new] - before["resolution"][old]
    wider = growth > np.maximum(
        _NOTABLE_WIDENING * width, _WIDENING_ERRORS * after["resolution_error"][new]
    )
    if not wider.any():
        return []
    bins = list(
        zip(after["x_low"][new[wider]].tolist(), after["x_high"][new[wider]].tolist(), strict=True)
    )
    return [
        Finding(
            "wider_resolution",
            f"{chain.estimator.name}: the features widen the resolution by up to "
            f"{(growth[wider] / width[wider]).max():.0%} of itself, at {truth_ranges(bins)}; "
            "the table of steps shows which",
        )
    ]
