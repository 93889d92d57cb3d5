"""The verdict on a closure table: whether it is within the tolerance, and where that is known."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from jetcal.base.arrays import Bools, Floats
from jetcal.base.display import with_error
from jetcal.base.table import Table
from jetcal.response import status
from jetcal.study.closure_table import region_labels, regions_in, usable_rows, worst_row
from jetcal.study.diagnostics.wording import truth_ranges
from jetcal.study.feature_closure import bin_label

# The chance that a calibration exactly at the tolerance everywhere is failed all the same. It is
# shared equally by the kinds of test: single bins, pools of bins, all jets, and any features.
_FALSE_ALARM = 0.025
# A bin's error is itself uncertain, as if from one degree of freedom for this many effective jets:
# the variance of an interquartile range is that of a standard deviation from 37% of the jets.
_JETS_PER_DEGREE = 2.7
# In a bin wider than this factor, a miss at one end can hide behind the jets at the other.
_COARSE = 2.0


@dataclass(frozen=True)
class Verdict:
    """What the closure says about a tolerance. `passed` and `conclusive` are None without one.

    Attributes
    ----------
    passed
        No bin, and no pool of bins, is significantly beyond the tolerance.
    conclusive
        It failed, or it passed and all jets lie in bins that were precise and narrow enough to
        test. The message names the ranges that were not.
    """

    passed: bool | None
    message: str
    tolerance: float | None
    conclusive: bool | None = None


@dataclass(frozen=True)
class _Test:
    """The closure of a bin or of a pool of bins, with the words that say which."""

    closure: float
    error: float
    effective_jets: float
    place: str
    of_feature: bool = False

    def __str__(self) -> str:
        return f"{with_error(self.closure, self.error)} for the {self.place}"


def _beyond(closure: Floats, error: Floats, jets: Floats, tolerance: float, chance: float) -> Bools:
    """Which measurements exceed the tolerance significantly.

    `chance` is the rate of false alarms for them all together, shared by the Bonferroni rule.
    """
    allowance = -stdtrit(jets / _JETS_PER_DEGREE, chance / max(len(closure), 1))
    return np.asarray(np.abs(closure - 1) - tolerance > allowance * error)


def _pool(rows: Table, place: str) -> _Test:
    """The mean closure of bins, weighted by their precision.

    If it is beyond the tolerance, then so is the true closure of at least one of the bins.
    """
    precision = 1 / np.maximum(rows["closure_error"], 1e-12) ** 2
    closure = float(np.average(rows["closure"], weights=precision))
    # Welch and Satterthwaite's rule, for when a few bins carry the pool.
    jets = precision.sum() ** 2 / (precision**2 / rows["effective_jets"]).sum()
    return _Test(closure, precision.sum() ** -0.5, jets, f"{rows['estimator'][0]} of {place}")


def _partial_pools(rows: Table) -> Iterator[_Test]:
    """Each region over all truth values, and each doubling of truth over all regions."""
    numbers, regions = regions_in(rows)
    doublings = np.floor(np.log2(rows["x"] / rows["x"].min()))
    for number, region in enumerate(regions):
        if 1 < (numbers == number).sum() < len(rows):
            yield _pool(rows.where(numbers == number), f"all jets in {region.label}")
    for doubling in np.unique(doublings):
        if 1 < len(part := rows.where(doublings == doubling)) < len(rows):
            reach = f"{part['x'].min():.4g} to {part['x'].max():.4g}"
            yield _pool(part, f"all jets at truth {reach}")


def _pools(measured: Table) -> list[list[_Test]]:
    """The kinds of pooled test that this table allows, the widest first."""
    tables = [measured.where(estimator=name) for name in dict.fromkeys(measured["estimator"])]
    whole = [_pool(rows, "all jets together") for rows in tables if len(rows) > 1]
    partial = [pool for rows in tables for pool in _partial_pools(rows)]
    return [kind for kind in (whole, partial) if kind]


def _feature_tests(rows: Table) -> list[_Test]:
    """Each row of the closure against features, and each bin of a feature over all truth values."""
    tests, members = [], defaultdict(list)
    for row in range(len(rows)):
        label, name = bin_label(rows, row), rows["estimator"][row]
        place = f"{name} at {label}, truth {rows['x_low'][row]:.4g} to {rows['x_high'][row]:.4g}"
        measured = (rows[column][row] for column in ("closure", "closure_error", "effective_jets"))
        closure, error, jets = measured
        tests.append(_Test(closure, error, jets, place, of_feature=True))
        members[name, label].append(row)
    for (_, label), own in members.items():
        if len(own) > 1:
            pool = _pool(rows.where(np.isin(np.arange(len(rows)), own)), f"all jets in {label}")
            tests.append(replace(pool, of_feature=True))
    return tests


def _failures(
    table: Table, tolerance: float, against_features: Table | None = None
) -> tuple[Bools, list[_Test]]:
    """The rows that fail, and the other tests that do."""
    usable = usable_rows(table)
    measured, failing = table.where(usable), np.zeros(len(table), dtype=bool)
    kinds = _pools(measured)
    if against_features is not None and len(against_features):
        kinds.append(_feature_tests(against_features))
    chance = _FALSE_ALARM / (len(kinds) + 1)
    closure, error, jets = (measured[c] for c in ("closure", "closure_error", "effective_jets"))
    failing[usable] = _beyond(closure, error, jets, tolerance, chance)
    pools = []
    for kind in kinds:
        closure, error, jets = np.array([(t.closure, t.error, t.effective_jets) for t in kind]).T
        pools += [kind[k] for k in np.flatnonzero(_beyond(closure, error, jets, tolerance, chance))]
    return failing, pools


def failing_rows(table: Table, tolerance: float, against_features: Table | None = None) -> Bools:
    """Measured bins that are beyond the tolerance by more than chance explains, among so many."""
    return _failures(table, tolerance, against_features)[0]


def _describe_worst(table: Table, among: Bools) -> str:
    rows = table.where(among)
    row = worst_row(rows)
    place: Iterator[str] = filter(None, [f"truth {rows['x'][row]:.4g}", region_labels(rows)[row]])
    value = with_error(rows["closure"][row], rows["closure_error"][row])
    return f"{value} for the {rows['estimator'][row]} at {', '.join(place)}"


def _untested(table: Table, tolerance: float) -> list[str]:
    """A sentence for each reason why bins with jets could not test the tolerance."""
    usable, regions = usable_rows(table), len(regions_in(table)[1])
    too_few = table["status"] == status.TOO_FEW_JETS
    reasons = {
        "Too imprecise to test": too_few | (usable & (table["closure_error"] > tolerance)),
        "Too coarsely binned to test": usable & (table["x_high"] > _COARSE * table["x_low"]),
        "Not measured": ~usable & ~too_few & (table["status"] != status.EMPTY),
    }
    sentences = []
    for reason, chosen in reasons.items():
        if len(rows := table.where(chosen)):
            bins = list(zip(rows["x_low"].tolist(), rows["x_high"].tolist(), strict=True))
            where = f" in {len(regions_in(rows)[1])} of {regions} regions" if regions > 1 else ""
            share = rows["jets"].sum() / table["jets"].sum()
            sentences.append(
                f"{reason}: {100 * share:.2g}% of the jets, at {truth_ranges(bins)}{where}."
            )
    return sentences


def judge_closure(
    table: Table, tolerance: float | None, against_features: Table | None = None
) -> Verdict:
    """Test the closure table against the tolerance, bin by bin and pooled.

    `against_features` are the rows of the finished calibration for the variables that it is smooth
    in.
    """
    usable = usable_rows(table)
    if not usable.any():
        undecided = None if tolerance is None else False
        return Verdict(undecided, "Closure could be measured in no bin.", tolerance, undecided)
    count = f"{usable.sum()} measured bins"
    if tolerance is None:
        worst = _describe_worst(table, usable)
        message = f"No tolerance was set. Of {count}, the clearest miss is {worst}."
        return Verdict(None, message, None)
    limit, (failing, others) = (
        f"±{tolerance * 100:g}%",
        _failures(table, tolerance, against_features),
    )
    pools = [test for test in others if not test.of_feature]
    if failing.any():
        message = f"Closure is outside {limit} in {failing.sum()} of {count}. "
        message += f"The clearest miss is {_describe_worst(table, failing)}."
        if pools:
            message += f" Pooled, it is {pools[0]}."
        return Verdict(False, message, tolerance, conclusive=True)
    if pools:
        message = f"Closure is outside {limit} once the {count} are pooled: {pools[0]}."
        return Verdict(False, message, tolerance, conclusive=True)
    if others:
        worst_test = max(others, key=lambda test: abs(test.closure - 1) - 2 * test.error)
        message = f"Closure is outside {limit} against a feature: {worst_test}."
        return Verdict(False, message, tolerance, conclusive=True)
    tested = " and in their pools"
    if against_features is not None and len(against_features):
        tested = (
            f", in their pools and against {', '.join(dict.fromkeys(against_features['variable']))}"
        )
    message = f"Closure is within {limit} in all {count}{tested}, allowing for errors."
    if untested := _untested(table, tolerance):
        message = " ".join([message, "This is not conclusive.", *untested])
    return Verdict(True, message, tolerance, conclusive=not untested)
