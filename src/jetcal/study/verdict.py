"""The verdict on the closure: whether it is within the tolerance, and where that is known."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from jetcal.base.arrays import Bools, Floats
from jetcal.base.display import with_error
from jetcal.base.table import Table
from jetcal.response import status
from jetcal.response.pairs import TRUTH_MASS, TRUTH_PT
from jetcal.study.cell_closure import NO_CELLS, describe_cell
from jetcal.study.closure_maps import ClosureMap
from jetcal.study.closure_table import region_labels, regions_in, usable_rows, worst_row
from jetcal.study.diagnostics.wording import some_of, truth_ranges

# The chance that a calibration exactly at the tolerance everywhere is failed all the same. If there
# are features, their many windows get the second share of it. The rest is shared equally by single
# bins, pools of bins, and all jets.
_FALSE_ALARM = 0.025
_SHARE_OF_WINDOWS = 0.8
# Cells of the mass, if there are any, take this share first.
_SHARE_OF_CELLS = 0.5
# A bin's error is itself uncertain, as if from one degree of freedom for this many effective jets:
# the variance of an interquartile range is that of a standard deviation from 37% of the jets.
_JETS_PER_DEGREE = 2.7
# In a bin wider than this factor, a miss at one end can hide behind the jets at the other.
_COARSE = 2.0
# The corners of the plane of mass and pT are always thin, so this share of the jets may lie there.
_CORNER_SHARE = 0.01
_BIASED = (status.THRESHOLD, status.SATURATED)


@dataclass(frozen=True)
class Verdict:
    """What the closure says about a tolerance. `passed` and `conclusive` are None without one.

    Attributes
    ----------
    passed
        No bin, pool of bins or window in the features is significantly beyond the tolerance.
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

    def __str__(self) -> str:
        return f"{with_error(self.closure, self.error)} for the {self.place}"


def _beyond(closure: Floats, error: Floats, jets: Floats, tolerance: float, chance: float) -> Bools:
    """Which measurements exceed the tolerance significantly.

    That is |closure - 1| - tolerance > k × error, where Student's t exceeds k with the probability
    `chance` / their number. By the rule of Bonferroni, `chance` is then the rate of false alarms
    for them all together.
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
            yield _pool(part, f"all jets at truth {reach} GeV")


def _pools(measured: Table) -> list[list[_Test]]:
    """The kinds of pooled test that this table allows, the widest first."""
    tables = [measured.where(estimator=name) for name in dict.fromkeys(measured["estimator"])]
    whole = [_pool(rows, "all jets together") for rows in tables if len(rows) > 1]
    partial = [pool for rows in tables for pool in _partial_pools(rows)]
    return [kind for kind in (whole, partial) if kind]


def _chance_beside(cells: Table) -> float:
    """The false alarms that are left for all other tests."""
    return _FALSE_ALARM * (1 - _SHARE_OF_CELLS * bool(len(cells)))


def _failing_cells(cells: Table, tolerance: float) -> str:
    """A sentence on the cells that are beyond the tolerance; empty if none is."""
    rows = cells.where(usable_rows(cells))
    closure, error, jets = (rows[name] for name in ("closure", "closure_error", "effective_jets"))
    failing = rows.where(_beyond(closure, error, jets, tolerance, _FALSE_ALARM * _SHARE_OF_CELLS))
    if not len(failing):
        return ""
    worst = describe_cell(failing, worst_row(failing))
    return f"{len(failing)} of {len(rows)} cells with the mass; the clearest miss is {worst}"


def _untested_cells(cells: Table, tolerance: float) -> list[str]:
    """Only the cells in the two true values count, so that no jet does twice."""
    is_counted = np.isin(cells["variable"], [TRUTH_MASS, TRUTH_PT])
    rows = cells.where(is_counted & np.isin(cells["quantity"], ["mass"]))
    is_noise = np.isin(rows["status"], [status.NOISE])
    is_precise = usable_rows(rows) & (rows["closure_error"] <= tolerance)
    is_imprecise = ~is_noise & ~is_precise & ~np.isin(rows["status"], _BIASED)
    reasons = {"mostly noise": is_noise, "too imprecise to test": is_imprecise}
    return [
        f"The mass is {reason} in {chosen.sum()} cells, with "
        f"{100 * rows['jets'][chosen].sum() / rows['jets'].sum():.2g}% of the jets."
        for reason, chosen in reasons.items()
        if rows["jets"][chosen].sum() > _CORNER_SHARE * rows["jets"].sum()
    ]


def _failing_window(maps: Sequence[ClosureMap], tolerance: float, chance: float) -> str:
    """The window in the features that is most clearly beyond the tolerance; empty if none is."""
    sizes = [len(each.response.axes) for each in maps]
    found = []
    for closure, size in zip(maps, sizes, strict=True):
        excess = closure.clearest_excess(tolerance)
        # Single variables and pairs have equal shares, however many more pairs there are.
        share = chance * _SHARE_OF_WINDOWS / len(set(sizes)) / sizes.count(size)
        if excess.log_chance < math.log(share):
            found.append((excess, closure))
    if not found:
        return ""
    excess, closure = min(found, key=lambda each: each[0].log_chance)
    value = with_error(*closure.closure_in(excess.box))
    place = closure.response.describe(excess.box)
    return f"{value} for the {closure.estimator.name} " + (f"at {place}" if place else "overall")


def _failures(
    table: Table, tolerance: float, has_features: bool, chance: float
) -> tuple[Bools, list[_Test]]:
    """The rows that fail, and the pools that do."""
    usable = usable_rows(table)
    measured = table.where(usable)
    failing = np.zeros(len(table), dtype=bool)
    kinds = _pools(measured)
    chance *= (1 - _SHARE_OF_WINDOWS * has_features) / (len(kinds) + 1)
    closure, error, jets = (measured[c] for c in ("closure", "closure_error", "effective_jets"))
    failing[usable] = _beyond(closure, error, jets, tolerance, chance)
    pools = []
    for kind in kinds:
        closure, error, jets = np.array([(t.closure, t.error, t.effective_jets) for t in kind]).T
        pools += [kind[k] for k in np.flatnonzero(_beyond(closure, error, jets, tolerance, chance))]
    return failing, pools


def failing_rows(
    table: Table, tolerance: float, has_features: bool, cells: Table = NO_CELLS
) -> Bools:
    """Measured bins that are beyond the tolerance by more than chance explains, among so many."""
    return _failures(table, tolerance, has_features, _chance_beside(cells))[0]


def _describe_worst(table: Table, among: Bools) -> str:
    rows = table.where(among)
    row = worst_row(rows)
    place: Iterator[str] = filter(
        None, [f"truth {rows['x'][row]:.4g} GeV", region_labels(rows)[row]]
    )
    value = with_error(rows["closure"][row], rows["closure_error"][row])
    return f"{value} for the {rows['estimator'][row]} at {', '.join(place)}"


def _untested(table: Table, tolerance: float) -> list[str]:
    """A sentence for each reason why bins with jets could not test the tolerance."""
    usable = usable_rows(table)
    regions = len(regions_in(table)[1])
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


def _untested_in_features(maps: Sequence[ClosureMap], tolerance: float) -> list[str]:
    """A sentence on the variable, or else the pair, that has the most jets too thin to test."""
    for size in (1, 2):
        found = [each.too_imprecise(tolerance) for each in maps if len(each.response.axes) == size]
        share, places = max(found, default=(0, []))
        if places:
            return [
                f"Too few jets to rule out a narrow miss: {100 * share:.3g}% of them, at "
                f"{some_of(places)}."
            ]
    return []


def judge_closure(
    table: Table,
    tolerance: float | None,
    maps: Sequence[ClosureMap] = (),
    untested: Sequence[str] = (),
    cells: Table = NO_CELLS,
) -> Verdict:
    """Test the closure table against the tolerance, bin by bin and pooled, and all of `maps`.

    `cells` are those with the mass. `untested` are sentences on jets that are in none of these.
    """
    usable = usable_rows(table)
    if not usable.any():
        undecided = None if tolerance is None else False
        return Verdict(undecided, "Closure could be measured in no bin.", tolerance, undecided)
    count = f"{usable.sum()} measured bins"
    if tolerance is None:
        worst = _describe_worst(table, usable)
        message = f"No tolerance was set. Of {count}, the clearest miss is {worst}."
        if len(measured := cells.where(usable_rows(cells))):
            worst = describe_cell(measured, worst_row(measured))
            message += f" Of {len(measured)} cells with the mass, it is {worst}."
        return Verdict(None, message, None)
    limit = f"±{tolerance * 100:g}%"
    failing, pools = _failures(table, tolerance, bool(maps), _chance_beside(cells))
    sentences = []
    if failing.any():
        sentences.append(f"Closure is outside {limit} in {failing.sum()} of {count}.")
        sentences.append(f"The clearest miss is {_describe_worst(table, failing)}.")
        sentences += [f"Pooled, it is {pool}." for pool in pools[:1]]
    elif pools:
        sentences.append(f"Closure is outside {limit} once the {count} are pooled: {pools[0]}.")
    if window := _failing_window(maps, tolerance, _chance_beside(cells)):
        sentences.append(f"Closure is outside {limit} against a feature: {window}.")
    if in_cells := _failing_cells(cells, tolerance):
        sentences.append(f"Closure is outside {limit} in {in_cells}.")
    if sentences:
        return Verdict(False, " ".join(sentences), tolerance, conclusive=True)
    tested = " and in their pools"
    if maps:
        names = (each.response.names[0] for each in maps if len(each.response.axes) == 1)
        tested = f", in their pools and against {', '.join(dict.fromkeys(names))}"
    if measured_cells := usable_rows(cells).sum():
        tested += f", and in {measured_cells} cells with the mass"
    message = f"Closure is within {limit} in all {count}{tested}, allowing for errors."
    untested = [*_untested(table, tolerance), *untested, *_untested_in_features(maps, tolerance)]
    untested += _untested_cells(cells, tolerance)
    if untested:
        message = " ".join([message, "This is not conclusive.", *untested])
    return Verdict(True, message, tolerance, conclusive=not untested)
