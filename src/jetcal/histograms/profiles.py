"""Profiles: the response in wide truth bins against one variable, after each step."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jetcal.base.arrays import Floats, Variables, flat_floats
from jetcal.base.choices import FLAVOUR
from jetcal.calibration.chain import Chain
from jetcal.calibration.curve import subdivided
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.calibration.steps.step import apply_steps
from jetcal.kernels import profiles
from jetcal.kernels.locate import Indices
from jetcal.response.binning import Binning, Span
from jetcal.response.distributions import Distributions
from jetcal.response.regions import Regions
from jetcal.response.response_map import FINE_BINS, REGION, MapAxis, MapLayout

ALL_JETS = "all"
STORED = "stored value"
"""In place of a variable: all jets, with the corrected pT that the file stores as the
last stage.
"""
WATCHED_VARIABLES = ("eta", "pileup")
"""Closure is checked against these where they are known, even if the calibration ignores them."""

_WATCHED_EDGES = {
    "abseta": (0, 0.5, 1, 1.3, 1.6, 2, 2.5, 3, 3.5, 4, math.inf),
    "pileup": (0, 10, 20, 30, 40, 50, 60, 80, 120, 180, math.inf),
}
FLAVOUR_NAMES = ("quark", "gluon")
_QUARKS_AND_GLUONS = Regions.from_edges({FLAVOUR: ["uds", "g"]})
LEADING_DIGITS = (1, 2, 3, 5)


def wide_bins(binning: Binning) -> list[Span]:
    """The user's bins, or else bins that start at 10, 20, 30, 50, 100 and so on."""
    if binning.bins is not None:
        return list(binning.bins)
    starts = [
        cell
        for cell, edge in enumerate(binning.edges)
        if float(f"{edge:e}".partition("e")[0]) in LEADING_DIGITS
    ]
    return list(itertools.pairwise(starts))


@dataclass(frozen=True)
class ProfileLayout:
    """The stages of `chain`, the truth bins and the bins of each variable.

    The first stage is the raw jets. At each further one they have gone through the earlier steps
    up to that one, and then through the chain's last step, the curve. The steps for pairs of
    features count as one stage.
    """

    chain: Chain
    binning: Binning

    @cached_property
    def stages(self) -> list[tuple[str, int]]:
        """After the raw jets: each stage's name, and how many earlier steps it includes."""
        earlier = self.chain.earlier
        inherited = self.chain.inherited
        stages = [("after" if inherited else "curve", inherited)]
        for count, step in enumerate(earlier[inherited:], start=inherited + 1):
            is_pair = isinstance(step, SmoothStep) and len(step.features) > 1
            if is_pair and stages[-1][0] == "pairs of features":
                stages.pop()
            stages.append(("pairs of features" if is_pair else step.label, count))
        return stages

    @property
    def stage_names(self) -> list[str]:
        return ["raw", *(name for name, _ in self.stages)]

    @cached_property
    def truth_bins(self) -> list[Span]:
        return wide_bins(self.binning)

    @property
    def truth_edges(self) -> list[float]:
        cells = [*(start for start, _ in self.truth_bins), self.truth_bins[-1][1]]
        return [self.binning.edges[cell] for cell in cells]

    @cached_property
    def maps(self) -> MapLayout:
        """Of the finished calibration within its fitted range. Each closure bin is split."""
        axes = []
        for name, edges in self.chain.smooth_in.items():
            if len(edges) > 2:  # The others have one value, or none.
                fine = subdivided(np.array(edges), math.ceil(FINE_BINS / (len(edges) - 1)))
                axes.append(MapAxis(name, np.unique(fine), self.chain.is_periodic(name)))
        ranges = np.array([part.fit.curve.x_range for part in self.chain.last.parts])
        truth = MapAxis.of_truth(max(ranges.min(), self.binning.edges[0]), ranges.max())
        return MapLayout(truth, axes, self.chain.last.regions)

    @cached_property
    def edges(self) -> dict[str, Sequence[float]]:
        """For all variables. Each also has one bin for a missing value, after those."""
        own = self.chain.smooth_in
        smooth_in_eta = bool({"eta", "abseta"} & set(own))
        watched = {n: e for n, e in _WATCHED_EDGES.items() if not (n == "abseta" and smooth_in_eta)}
        return own | {n: e for n, e in watched.items() if n not in own}

    def key(self, variable: str) -> str:
        """Under which a `HistogramSet` holds the table of a variable."""
        return f"{self.chain.estimator.name}/{variable}"

    def bins_of(self, variable: str) -> int:
        if variable in self.edges:
            return len(self.edges[variable])
        return len(FLAVOUR_NAMES) if variable == FLAVOUR else 1

    def variables(self, known: Iterable[str]) -> list[str]:
        """Those that get a table, given the variables that the pairs have."""
        names = {*known, "abseta"} if "eta" in known else set(known)
        found = [name for name in dict.fromkeys([*self.edges, FLAVOUR]) if name in names]
        return [ALL_JETS, *found] if found or self.chain.earlier else []

    def empty(self, known: Iterable[str]) -> dict[str, Floats]:
        sizes = {
            name: (len(self.stage_names), self.bins_of(name)) for name in self.variables(known)
        }
        return {
            self.key(n): np.zeros((*size, len(self.truth_bins), profiles.ROW))
            for n, size in sizes.items()
        }

    @cached_property
    def _grids(self) -> dict[str, Regions]:
        opened = {name: [-math.inf, *edges[1:-1], math.inf] for name, edges in self.edges.items()}
        opened[""] = self.truth_edges
        return {name: Regions.from_edges({"value": edges}) for name, edges in opened.items()}

    def _bins(self, variable: str, variables: Variables, jets: int) -> Indices:
        if variable in self.edges:
            values = variables[variable] if variable in variables else np.abs(variables["eta"])
            grid = self._grids[variable]
            return np.minimum(grid.locate({"value": values}, jets), grid.count)
        if variable == FLAVOUR:
            return _QUARKS_AND_GLUONS.locate(variables, jets)
        return np.zeros(jets, np.int32)

    def calibrate_and_fill(
        self,
        truth: Floats,
        reco: Floats,
        weight: Floats,
        variables: Variables,
        stored: Floats | None,
    ) -> tuple[Floats, dict[str, Floats]]:
        """The calibrated values, and the tables of the jets inside the calibration's `by` edges."""
        chain = self.chain
        jets = len(truth)
        tables = self.empty(variables)
        if not tables:
            return chain.calibrate(reco, variables, np.empty(jets)), tables
        truth_bin = self._grids[""].locate({"value": truth}, jets)
        served = chain.last.served_regions
        region = served.locate(variables, jets)
        truth_bin[region >= served.count] = -1
        bins = {
            self.key(name): self._bins(name, variables, jets) for name in self.variables(variables)
        }
        truth = flat_floats(truth)
        weight = flat_floats(weight)

        def fill_stage(stage: int, values: Floats) -> None:
            for key, table in tables.items():
                profiles.fill_profile(
                    truth, flat_floats(values), weight, truth_bin, bins[key], table[stage]
                )

        fill_stage(0, reco / self.binning.scale)
        applied = 0
        for stage, (_, count) in enumerate(self.stages, start=1):
            reco = apply_steps(chain.earlier[applied:count], reco, variables)
            applied = count
            calibrated = apply_steps([chain.last], reco, variables)
            fill_stage(stage, calibrated)
        if stored is not None and chain.quantity == "pt":
            everything = self.key(ALL_JETS)
            table = tables[self.key(STORED)] = np.zeros_like(tables[everything])
            profiles.fill_profile(
                truth, flat_floats(stored), weight, truth_bin, bins[everything], table[-1]
            )
        if self.maps.variables:
            response = np.where(truth_bin < 0, np.nan, calibrated / truth)
            maps = self.maps.empty()
            self.maps.add(truth, response, weight, {**variables, REGION: flat_floats(region)}, maps)
            tables |= {self.key(name): table for name, table in maps.items()}
        return calibrated, tables

    def distributions(self, table: Floats, stage: int) -> Distributions:
        """One row for each bin of the table's variable and each truth bin, the latter fastest."""
        return profile_distributions(table[stage], 1.0 if stage else self.binning.scale)


def profile_distributions(table: Floats, scale: float = 1.0) -> Distributions:
    """The rows of a table that `kernels.profiles` has filled with the response over `scale`."""
    rows = table.reshape(-1, profiles.ROW)
    step = profiles.MERGED_BINS
    counts = rows[:, 0 : profiles.FIRST_SUM : 2]
    variances = rows[:, 1 : profiles.FIRST_SUM : 2]
    fine = Distributions.on_response_axis(counts, variances, rows[:, profiles.FIRST_SUM :], scale)
    return replace(fine, edges=fine.edges[step - 1 :: step].copy())
