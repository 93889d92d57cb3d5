"""The non-closure that is left, from the closure tables, for the calibration to carry along."""

import math

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.table import Table
from jetcal.calibration.chain import Chain
from jetcal.calibration.non_closure import NonClosure, NonClosureCurve
from jetcal.study.closure_table import usable_rows
from jetcal.study.feature_closure import final_stage

_EVERY_ETA = [-math.inf, math.inf]
# Neighbouring truth bins are averaged over about this distance in ln x, as each alone is noisy.
_SMOOTHING = 0.25
# By chance, one bin in twenty misses by this many errors.
_CLEAR = 2.0


def non_closure_curve(x: Floats, closure: Floats, error: Floats) -> NonClosureCurve:
    """The mean of (closure - 1)² less that of the squared errors estimates the true one."""
    if not len(x):
        return NonClosureCurve(x=[1.0], size=[0.0])
    nodes = np.unique([float(f"{value:.2g}") for value in x])
    weights = (
        np.exp(-((np.log(nodes[:, None] / x) / _SMOOTHING) ** 2) / 2) / np.maximum(error, 1e-6) ** 2
    )
    squares = weights @ ((closure - 1) ** 2 - error**2) / weights.sum(axis=1)
    # Averaging must neither blunt a miss that one bin shows clearly, nor spread it to bins that
    # clearly have none.
    order, miss = np.argsort(x), np.abs(closure - 1)
    least, most = (np.interp(nodes, x[order], (miss + k * error)[order]) for k in (-_CLEAR, _CLEAR))
    size = np.clip(np.sqrt(np.maximum(squares, 0)), least, most)
    return NonClosureCurve(x=nodes.tolist(), size=size.tolist())


def _by_eta(rows: Table, low: str, high: str, is_absolute: bool) -> NonClosure:
    edges = np.union1d(rows[low], rows[high])
    bins = (rows.where(rows[low] == edge) for edge in edges[:-1])
    # Where nothing was measured, the best guess is what the other bins show.
    curves = [
        non_closure_curve(
            *((own if len(own) else rows)[c] for c in ("x", "closure", "closure_error"))
        )
        for own in bins
    ]
    return NonClosure(eta_edges=edges.tolist(), is_absolute=is_absolute, curves=curves)


def remaining_non_closure(chain: Chain, closure: Table, feature_closure: Table) -> NonClosure:
    """By the calibration's own bins in eta, or else by those that closure was checked in."""
    rows = closure.where(usable_rows(closure), estimator=chain.estimator.name)
    for name in chain.last.variables if len(rows) else ():
        if chain.meaning_of(name) in ("eta", "abseta"):
            return _by_eta(rows, f"{name}_low", f"{name}_high", name == "abseta")
    against = final_stage(feature_closure, chain.estimator.name)
    for name in ("eta", "abseta") if len(against) else ():
        if len(own := against.where(variable=name, category="")):
            return _by_eta(own, "low", "high", name == "abseta")
    curve = non_closure_curve(rows["x"], rows["closure"], rows["closure_error"])
    return NonClosure(eta_edges=_EVERY_ETA, is_absolute=False, curves=[curve])
