"""A user's histogram as the source of a study, through jets that stand in for its contents.

Each truth bin gets as many jets as it has effective entries, of equal weight, which gives the
histogram's own errors. They all have the bin's mean truth value. Along the other axis they are
spread through each bin with the slope that its neighbours show.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jetcal.base.arrays import Bools, Floats, Ints
from jetcal.base.choices import UNITS_PER_GEV
from jetcal.base.errors import JetcalError
from jetcal.base.file_header import digest
from jetcal.base.findings import Finding
from jetcal.calibration.chain import Chain
from jetcal.calibration.existing_correction import ExistingCorrection
from jetcal.config.input_options import InputOptions
from jetcal.config.provenance import InputRecord, Provenance
from jetcal.config.settings import FileSettings
from jetcal.histograms.record import FillRecord
from jetcal.ntuple.finding import FoundFiles
from jetcal.response.distributions import ratio
from jetcal.response.pairs import Pairs
from jetcal.sources.arrays import Rows, row_ranges
from jetcal.sources.axis_titles import unit_in_title
from jetcal.sources.source import PairSource, choose_binning
from jetcal.sources.stream import PairStream
from jetcal.sources.user_histograms import UserHistogram, axis_roles, read_sum

# Errors are those of this many jets at most, which take some ten seconds.
MOST_JETS = 200_000_000

# A neighbour with fewer jets shows no slope of the spectrum worth having.
_JETS_FOR_A_SLOPE = 25
_STEEPEST = 15.0
_POINTS_IN_A_BIN = (np.arange(64) + 0.5) / 64


# With more of a truth bin's jets beyond the axis, the 68% range would lie there too.
_MOST_OFF_AXIS = 0.1
# The mean depends on where such jets are, from this share on.
_NOTABLE_OFF_AXIS = 1e-3
# Jets beyond the axis are put into a bin of this share of its length.
_FLOW_WIDTH = 0.1
# The resolution is not fitted if the bins widen it by more than the aim for that fit.
_MOST_WIDENING = 0.02
_JETS_FOR_A_WIDTH = 100


def truth_in_bins(edges: Floats, weights: Floats, jets: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, the median and the spread of truth in each bin, for a local power law."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(np.sqrt(edges[1:] * edges[:-1]))
        density = np.log(
            np.where(jets >= _JETS_FOR_A_SLOPE, weights, np.nan) / np.diff(np.log(edges))
        )
        steps = np.pad(np.diff(density) / np.diff(logs), 1, constant_values=np.nan)
    sides = np.column_stack([steps[:-1], steps[1:]])
    known = np.isfinite(sides)
    # The density was per unit of ln x, so a power of -1 remains where nothing is known.
    power = np.nan_to_num(ratio(np.where(known, sides, 0).sum(axis=1), 1.0 * known.sum(axis=1))) - 1
    x = edges[:-1, None] + np.diff(edges)[:, None] * _POINTS_IN_A_BIN
    shares = (x / x[:, -1:]) ** (np.clip(power, -_STEEPEST, _STEEPEST) * (edges[:-1] > 0))[:, None]
    shares /= shares.sum(axis=1, keepdims=True)
    mean = (shares * x).sum(axis=1)
    below = shares.cumsum(axis=1) - shares / 2
    median = np.array([np.interp(0.5, *row) for row in zip(below, x, strict=True)])
    return mean, median, np.sqrt((shares * (x - mean[:, None]) ** 2).sum(axis=1))


@dataclass(frozen=True)
class StandIns:
    """Flat arrays over the filled bins. The jets of bin k are numbered up to `ends[k]`."""

    ends: Ints
    low: Floats
    width: Floats
    tilt: Floats
    truth: Floats
    weight: Floats
    eta: Floats

    @classmethod
    def of(
        cls, values: Floats, jets: Floats, edges: Floats, truth: Floats, eta: Floats
    ) -> "StandIns":
        """`values` run over eta, truth and the bins between `edges`; `jets` over the first two."""
        totals = values.sum(axis=2)
        counts = np.rint(jets * min(MOST_JETS / jets.sum(), 1))
        # Rounding the running total keeps the quantiles, and absorbs bins of negative weight.
        shares = np.clip(np.nan_to_num(ratio(values.cumsum(axis=2), totals[..., None])), 0, 1)
        running = np.rint(np.maximum.accumulate(shares, axis=2) * counts[..., None])
        in_bins = np.diff(running, axis=2, prepend=0).astype(np.int64)
        widths = np.diff(edges)
        slopes = np.gradient(in_bins / widths, edges[:-1] + widths / 2, axis=2)
        tilt = np.clip(np.nan_to_num(ratio(slopes * widths**2 / 2, 1.0 * in_bins)), -1, 1)
        region, row, column = filled = np.nonzero(in_bins)
        weight = totals[region, row] / counts[region, row]
        return cls(
            ends=in_bins[filled].cumsum(),
            low=edges[column],
            width=widths[column],
            tilt=tilt[filled],
            truth=truth[region, row],
            weight=weight,
            eta=eta[region],
        )

    def __len__(self) -> int:
        return int(self.ends[-1]) if len(self.ends) else 0

    def draw(self, start: int, stop: int) -> tuple[Ints, Floats]:
        """The bin and the value of these jets. The same numbers always give the same jets.

        At the part u of a bin's width, the density is 1 + tilt × (2u - 1). The share of the jets
        below is then u (1 - tilt) + tilt × u², which is solved for u.
        """
        number = np.arange(start, stop)
        own = np.searchsorted(self.ends, number, "right")
        first = np.where(own > 0, self.ends[own - 1], 0)
        share = (number - first + np.random.default_rng(start).random(len(own))) / (
            self.ends[own] - first
        )
        tilt = self.tilt[own]
        within = 2 * share / (1 - tilt + np.sqrt((1 - tilt) ** 2 + 4 * tilt * share))
        return own, self.low[own] + self.width[own] * within


@dataclass(frozen=True)
class _Table:
    """The histogram by eta, truth and `quantity`, in GeV. Only the last axis has flow bins."""

    quantity: str
    eta_name: str | None
    eta_edges: Floats
    truth_edges: Floats
    edges: Floats
    values: Floats
    variances: Floats

    @classmethod
    def of(cls, histogram: UserHistogram, roles: list[str], unit: str) -> "_Table":
        eta = next((role for role in roles if role.endswith("eta")), None)
        (quantity,) = set(roles) - {eta, "truth"}
        order = [roles.index(role) for role in (eta, "truth", quantity) if role]
        values, variances = (
            array.transpose(order)[1:-1, 1:-1] if eta else array.transpose(order)[None, 1:-1]
            for array in (histogram.values, histogram.variances)
        )
        truth, edges = (histogram.edges[axis] for axis in order[-2:])
        edges = {"reco": edges / UNITS_PER_GEV[unit], "response-1": edges + 1}.get(quantity, edges)
        if quantity == "1-response":
            edges = 1 - edges[::-1]
            values = values[..., ::-1]
            variances = variances[..., ::-1]
        flow = _FLOW_WIDTH * (edges[-1] - edges[0])
        edges = np.concatenate([[edges[0] - flow], edges, [edges[-1] + flow]])
        eta_edges = histogram.edges[order[0]].round(10) if eta else np.zeros(2)
        truth = np.maximum(truth, 0) / UNITS_PER_GEV[unit]
        return cls(quantity, eta, eta_edges, truth, edges, values, variances)

    @property
    def jets(self) -> Floats:
        """The effective number in each bin of eta and truth."""
        totals = np.maximum(self.values.sum(axis=2), 0) * (self.truth_edges[1:] > 0)
        return np.nan_to_num(ratio(totals**2, self.variances.sum(axis=2)))

    @property
    def off_axis(self) -> Floats:
        return np.nan_to_num(ratio(self.values[..., [0, -1]].sum(axis=2), self.values.sum(axis=2)))

    def partly_filled(self) -> Bools:
        """The bins in which the spectrum starts or ends, so that their mean truth is unknown."""
        filled = np.pad(self.jets > 0, ((0, 0), (1, 1)), constant_values=True)
        return np.asarray(filled[:, 1:-1] & ~(filled[:, :-2] & filled[:, 2:]))

    def widening(self, truth: Floats, spread: Floats, usable: Bools) -> float:
        """The most by which the width of the bins adds to the resolution, as a fraction."""
        centres = np.convolve(self.edges, [0.5, 0.5], "valid")
        widths = np.diff(self.edges)
        shares = np.abs(self.values[usable]) / np.abs(self.values[usable]).sum(
            axis=1, keepdims=True
        )
        mean = shares @ centres
        variance = shares @ (centres**2 + widths**2 / 12) - mean**2
        added = shares @ widths**2 / 12  # Sheppard's term, of which the slopes take away a part.
        if self.quantity == "reco":
            added += (mean * spread[usable] / truth[usable]) ** 2
        return float((1 / np.sqrt(np.maximum(1 - added / variance, 0.01)) - 1).max(initial=0))


def _check_settings(settings: FileSettings, table: _Table, needed: Sequence[str]) -> None:
    of_jets = {*InputOptions.model_fields, "holdout", "offset", "mass", "eta_correction"}
    given = settings.model_dump(include=of_jets, exclude_defaults=True)
    if unusable := sorted(set(given) - {"tree", "unit", "quantity"}):
        raise JetcalError(f"{unusable[0]} needs single jets, and the input is a histogram")
    known = {None: [], "abseta": ["abseta"], "eta": ["eta", "abseta"]}[table.eta_name]
    if unknown := [name for name in needed if name not in known]:
        raise JetcalError(f"the histogram has no axis for {unknown[0]}")
    for name, edges in settings.by.items():
        own = np.append(table.eta_edges, 0) if name != table.eta_name else table.eta_edges
        own = np.abs(own) if name == "abseta" else own
        inner = [edge for edge in edges if own.min() < edge < own.max()]
        if off := [edge for edge in inner if not np.isclose(own, edge, atol=1e-6).any()]:
            raise JetcalError(
                f"by: {off[0]:g} is no edge of the histogram's axis in {table.eta_name}, and a "
                "bin cannot be divided; take edges of that axis, or leave out by to get them all"
            )


def _unit_in_titles(histogram: UserHistogram, roles: Sequence[str]) -> str:
    titles = [histogram.labels[roles.index(role)] for role in ("truth", "reco") if role in roles]
    units = set(filter(None, map(unit_in_title, titles))) or {"GeV"}
    if len(units) > 1:
        raise JetcalError(f"the axes {' and '.join(titles)} are in different units")
    return units.pop()


class UserHistogramSource(PairSource):
    """An axis in eta gives the `by` bins, unless the settings use eta in another way."""

    def __init__(
        self,
        settings: FileSettings,
        found: FoundFiles,
        chains: Sequence[Chain],
        after: ExistingCorrection,
    ) -> None:
        self.files = found.paths
        histogram = read_sum(found.files, settings.tree, settings.axes)
        axes = settings.axes or axis_roles(histogram)
        roles = [role for role in axes if role != "ignore"]
        unit = settings.unit or _unit_in_titles(histogram, roles)
        self._table = table = _Table.of(histogram, roles, unit)
        needed = [*settings.by, *settings.feature, *after.variables]
        _check_settings(settings, table, needed + [name for c in chains for name in c.variables])
        by = {table.eta_name: table.eta_edges.tolist()} if table.eta_name and not needed else {}
        settings = settings.model_copy(update={"files": found.as_recorded, "axes": axes})
        settings = FileSettings.parse(settings.as_dict() | {"by": settings.by or by})
        notes = self._make_jets(axes, settings)
        draw = partial(_draw_pairs, self._jets, table.quantity, table.eta_name)
        self.stream = PairStream(draw, row_ranges(len(self._jets)))
        self.binning = choose_binning(settings, self._jets.truth.min(), self._jets.truth.max())
        identity = digest(histogram.values.tolist())
        records = [
            InputRecord(
                path=item.path,
                tree=item.tree,
                identity=identity,
                entries=len(self._jets),
                factor=item.factor,
                origins=[identity],
            )
            for item in found.files
        ]
        record = FillRecord.of_shard(Provenance(settings, tuple(records)))
        self.record = replace(record, warnings=(*notes, *found.warnings))
        self.start_from(after)

    def _make_jets(self, roles: Sequence[str], settings: FileSettings) -> list[Finding]:
        """Returns what the user should know of the histogram's limits."""
        table = self._table
        is_reco = self._table.quantity == "reco"
        jets = np.where(table.partly_filled() & is_reco, 0, table.jets)
        rows = zip(table.values.sum(axis=2), jets, strict=True)
        truth, median, spread = np.stack(
            [truth_in_bins(table.truth_edges, *row) for row in rows], 1
        )
        is_off = (table.off_axis > _MOST_OFF_AXIS) & (jets > 0)
        jets[is_off] = 0
        if not np.rint(jets).any():
            raise JetcalError(
                f"no truth bin of the histogram has jets within its {table.quantity} axis"
            )
        eta = np.convolve(table.eta_edges, [0.5, 0.5], "valid")
        self._jets = StandIns.of(table.values, jets, table.edges, truth, eta)
        usable = jets >= min(_JETS_FOR_A_WIDTH, jets.max())
        widening = table.widening(truth, spread, usable)
        self.resolves_width = widening <= _MOST_WIDENING
        widest = (np.diff(table.truth_edges) / truth)[usable].max()
        notes = [
            Finding(
                "histogram_input",
                f"the axes of the histogram were read as {', '.join(roles)}. Its truth bins "
                f"are up to {widest:.0%} wide, and the curve follows nothing finer; a "
                "threshold is placed only to within a bin, and the efficiency is unknown",
            )
        ]
        if is_reco:
            shift = np.abs(median / truth - 1)[usable].max()
            notes.append(
                Finding(
                    "histogram_input",
                    "where the jets lie within a truth bin is estimated from the spectrum, "
                    f"which can shift the scale by {shift:.1%}; a histogram of reco / truth "
                    "has no such error",
                )
            )
        if not self.resolves_width:
            notes.append(
                Finding(
                    "histogram_input",
                    f"the bins of the histogram widen the resolution by up to {widening:.0%}, "
                    "so none is fitted, and the fitted distribution is too wide by as much",
                )
            )
        if is_off.any():
            notes.append(
                Finding(
                    "histogram_input",
                    f"{is_off.sum()} truth bin(s) have over {_MOST_OFF_AXIS:.0%} of their "
                    f"jets beyond the {table.quantity} axis, and are left out",
                )
            )
        if (
            "mean" in settings.estimator
            and (off := table.off_axis[usable].max()) > _NOTABLE_OFF_AXIS
        ):
            notes.append(
                Finding(
                    "histogram_input",
                    f"up to {off:.1%} of the jets lie beyond the {table.quantity} axis, so "
                    "the mean is a guess",
                )
            )
        if jets.sum() > MOST_JETS:
            notes.append(
                Finding(
                    "histogram_input",
                    f"errors are those of {MOST_JETS:,} jets, though the histogram has more",
                )
            )
        return notes


def _draw_pairs(jets: StandIns, quantity: str, eta_name: str | None, task: Rows) -> Pairs:
    own, values = jets.draw(task.start, task.start + task.entries)
    truth = jets.truth[own]
    eta = jets.eta[own]
    variables = {eta_name: eta, "abseta": np.abs(eta)} if eta_name else {}
    reco = values if quantity == "reco" else values * truth
    events = np.arange(task.start, task.start + task.entries, dtype=np.uint64)
    cutflow = {"histogram": {"effective entries": task.entries}}
    return Pairs(truth, reco, jets.weight[own], events, variables, cutflow)
